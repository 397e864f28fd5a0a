// The entrywise step of robust PCA on real stacks whose rows lie along memory.
// `_recovery/pursuit.py` derives the formulas, and has the same names.
#pragma once

#include "vectors.h"

enum { LOW_RANK, DATA, OBSERVED, ITERATE, MULTIPLIER, PENALTIES, SQUARES };
enum { SUMS_PER_ROW = 4, ENTRIES_PER_TASK = 1 << 14 };

typedef struct {
    const real *l, *a, *observed;
    real *w, *z;
    vector limit, decay, overshoot;
} Row;

// The lanes past `count` are zero, and stay so.
INLINE vector lanes_from(const real *entries, Index count) {
    vector x = {0};
    memcpy(&x, entries, (size_t)count * sizeof(real));
    return x;
}

// Update `count` entries, and add the squares of the residual, the drift, C and the new W.
INLINE void pursue_lanes(const Row *row, Index j, Index count, vector sums[SUMS_PER_ROW]) {
    vector l = lanes_from(row->l + j, count), z = lanes_from(row->z + j, count);
    vector seen = row->observed ? lanes_from(row->observed + j, count) : splat(1);
    vector drift = lanes_from(row->w + j, count) - l;
    vector residual = (z - drift) * row->overshoot - z;
    vector c = (lanes_from(row->a + j, count) - l - residual) * seen;
    c = -larger(-larger(c, -row->limit), -row->limit);
    residual += c;
    z = c * row->decay;
    vector w = z + residual + l, terms[SUMS_PER_ROW] = {residual * seen, drift - c, c, w};
    FOR_UNROLLED (i, SUMS_PER_ROW) sums[i] += terms[i] * terms[i];
    memcpy(row->z + j, &z, (size_t)count * sizeof(real));
    memcpy(row->w + j, &w, (size_t)count * sizeof(real));
}

static void *entry_of(const Stack *stack, Index member, Index row, Index column) {
    if (!stack->data) return NULL;
    return stack->data + member * stack->member_step + row * stack->row_step +
           column * stack->column_step;
}

static Index rows_per_task(const Stack *stack) { return pieces(ENTRIES_PER_TASK, stack->columns); }

static Status pursue_rows(const void *argument, Index task) {
    const Stack *operands = argument;
    Index m = operands->rows, n = operands->columns, height = rows_per_task(operands);
    for (Index line = task * height; line < least((task + 1) * height, operands->size * m);
         line++) {
        Index member = line / m, i = line % m, j = 0;
#define ENTRIES(operand) entry_of(&operands[operand], member, i, 0)
#define PENALTY(k) splat((real) * (double *)entry_of(&operands[PENALTIES], member, 0, k))
        Row row = {ENTRIES(LOW_RANK),   ENTRIES(DATA), ENTRIES(OBSERVED), ENTRIES(ITERATE),
                   ENTRIES(MULTIPLIER), PENALTY(0),    PENALTY(1),        PENALTY(2)};
#undef ENTRIES
#undef PENALTY
        vector sums[SUMS_PER_ROW] = {0};
        for (; j + LANES <= n; j += LANES) pursue_lanes(&row, j, LANES, sums);
        if (j < n) pursue_lanes(&row, j, n - j, sums);
        for (int k = 0; k < SUMS_PER_ROW; k++) {
            double *total = entry_of(&operands[SQUARES], member, i, k);
            *total = 0;
            FOR_UNROLLED (lane, LANES) *total += sums[k][lane];
        }
    }
    return DONE;
}

static Status pursue(const Call *call) {
    const Stack *operands = call->operands;
    for (int i = LOW_RANK; i <= MULTIPLIER; i++)
        if (IS_COMPLEX || (operands[i].columns > 1 && operands[i].column_step != sizeof(real)))
            return MISFIT;
    Index tasks = pieces(operands->size * operands->rows, rows_per_task(operands));
    return share_out(&call->team, tasks, pursue_rows, operands);
}
