// AᴴA for a tall, narrow A, which may have single precision in a double variant. Each band of rows
// is converted as it is packed, and serves the tiles as both factors. Those above the diagonal are
// skipped.
#pragma once

#include "tiles.h"

// A band this tall stays in the cache, and is long enough to pay for storing the tiles.
enum { GRAM_BAND = 64 };

typedef struct {
    const Stack *a;
    Index member, width;
} GramJob;

INLINE void convert_line(bool floats, real *to, Index step, const char *from, Index from_step,
                         Index count) {
    for (Index i = 0; i < count; i++, to += step, from += from_step)
        for (int p = 0; p < PARTS; p++)
            to[p] = floats ? ((const float *)from)[p] : ((const real *)from)[p];
}

// Read along memory, whichever way that is.
INLINE void convert_band(bool floats, Matrix band, const char *from, const Stack *a) {
    if (labs(a->column_step) <= labs(a->row_step)) {
        for (Index i = 0; i < band.rows; i++)
            convert_line(floats, band.at + i * band.row_step, PARTS, from + i * a->row_step,
                         a->column_step, band.columns);
    } else {
        for (Index j = 0; j < band.columns; j++)
            convert_line(floats, band.at + j * PARTS, band.row_step, from + j * a->column_step,
                         a->row_step, band.rows);
    }
}

static Status add_share_of_bands(const void *argument, Index share, Index shares, Sum *sum) {
    const GramJob *job = argument;
    const Stack *a = job->a;
    Index n = a->columns, width = job->width, last = a->rows * (share + 1) / shares;
    Scratch scratch = {0};
    vector *packed = claim_vectors(&scratch, GRAM_BAND * PARTS * width);
    if (scratch.has_failed) return release(&scratch);

    clear(packed, GRAM_BAND * PARTS * width);
    for (Index i = a->rows * share / shares; i < last; i += GRAM_BAND) {
        Matrix band = as_matrix(packed, least(GRAM_BAND, last - i), n, PARTS * width);
        const char *from = a->data + job->member * a->member_step + i * a->row_step;
        if (holds_floats(a))
            convert_band(true, band, from, a);
        else
            convert_band(false, band, from, a);
        add_turned_rows(packed, width, band.rows, true);
        make_room(sum, 1);
        for (Index v = 0, span; v < width; v += span) {
            Index top = v * LANES / PARTS;
            span = span_for(width - v);
            add_span(span, rows_of(transposed(band), top, n), packed + v, width,
                     sum->running + top * width + v, 0);
        }
    }
    return release(&scratch);
}

static Status gram_of_member(const Call *call, Index index, const Team *team) {
    Matrix g = member(&call->operands[0], index);
    GramJob job = {&call->operands[1], index, width_for(g.rows)};
    Status status = shared_sum(team, add_share_of_bands, &job, job.width, g, (Matrix){0});
    for (Index i = 0; i < g.rows && status == DONE; i++)
        for (Index j = 0; j <= i; j++) {
            const real *lower = g.at + i * g.row_step + j * g.column_step;
            real *upper = g.at + j * g.row_step + i * g.column_step;
            upper[0] = lower[0];
            if (IS_COMPLEX) upper[1] = j < i ? -lower[1] : 0;
        }
    return status;
}

static Status gram(const Call *call) { return for_members(call, gram_of_member); }
