// The small part of a Cholesky-QR pass, as `orthogonalise.py` states it: G = L Lᴴ, and L⁻¹.
//
// With a shift, G is first scaled to a unit diagonal and raised by it, and the figure returned is
// ‖G − I‖_F² of that matrix. Without one it is ‖L⁻¹‖_F². Where a pivot is unusable, the factor is
// I and the figure infinite.
#pragma once

#include "groups.h"

// Scale the lower triangle to a unit diagonal, and return the figure. A zero row gets the norm 1.
static vector equilibrate(Grid g, real shift, vector *lengths, vector *inverse_norms) {
    vector defect = splat(0);
    for (Index i = 0; i < g.rows; i++) {
        vector square = AT(g, i, i).RE;
        lengths[i] = root(square);
        inverse_norms[i] = choose(above(splat(TINY), square), splat(1), 1 / lengths[i]);
        // The last term keeps a NaN or an infinity in sight.
        AT(g, i, i) = from_real(1 + shift + 0 * square);
        for (Index j = 0; j < i; j++) {
            AT(g, i, j) = scaled(scaled(AT(g, i, j), inverse_norms[i]), inverse_norms[j]);
            defect += 2 * squared(AT(g, i, j));
        }
    }
    return defect;
}

// Overwrite the lower triangle with L, and flag where all pivots are usable.
static mask factor(Grid g) {
    mask usable = ~(mask){0};
    for (Index j = 0; j < g.rows; j++) {
        vector square = AT(g, j, j).RE;
        // NaN fails both comparisons.
        usable &= above(square, splat(EPS * EPS)) & above(splat(1 / EPS / EPS), square);
        vector pivot = root(choose(usable, square, splat(1)));
        AT(g, j, j) = from_real(pivot);
        for (Index i = j + 1; i < g.rows; i++) {
            // Row j is free above the diagonal, and lets the update run along memory.
            AT(g, i, j) = scaled(AT(g, i, j), 1 / pivot);
            AT(g, j, i) = negated(conjugate(AT(g, i, j)));
            for (Index k = j + 1; k <= i; k++)
                AT(g, i, k) = plus_times(AT(g, i, k), AT(g, i, j), AT(g, j, k));
        }
    }
    FOR_ENTRIES (g, i, j) {
        Entry unit = from_real(splat(i == j));
        for (int p = 0; p < PARTS; p++)
            AT(g, i, j).part[p] =
                choose(j <= i ? usable : (mask){0}, AT(g, i, j).part[p], unit.part[p]);
    }
    return usable;
}

// Forward substitution, a row of the inverse at a time.
static void invert(Grid inverse, Grid lower) {
    fill_diagonal(inverse, 1);
    for (Index i = 0; i < lower.rows; i++) {
        for (Index k = 0; k < i; k++) {
            Entry weight = negated(AT(lower, i, k));
            for (Index j = 0; j <= k; j++)
                AT(inverse, i, j) = plus_times(AT(inverse, i, j), weight, AT(inverse, k, j));
        }
        vector reciprocal = 1 / AT(lower, i, i).RE;
        for (Index j = 0; j <= i; j++) AT(inverse, i, j) = scaled(AT(inverse, i, j), reciprocal);
    }
}

static Status cholesky_of_groups(const void *argument, Index task) {
    const GroupJob *job = argument;
    const Stack *operands = job->call->operands;
    const double *shift = (const double *)operands[1].data;
    Index n = operands[0].rows;
    Scratch scratch = {0};
    Grid lower = claim_grid(&scratch, n, n), inverse = claim_grid(&scratch, n, n);
    vector *lengths = claim_vectors(&scratch, n), *inverse_norms = claim_vectors(&scratch, n);
    if (scratch.has_failed) return release(&scratch);

    FOR_GROUPS (job, task, group) {
        load(lower, &operands[0], group, 0);
        vector figure = shift ? equilibrate(lower, (real)*shift, lengths, inverse_norms) : splat(0);
        mask usable = factor(lower);
        invert(inverse, lower);
        if (shift) {
            FOR_ENTRIES (lower, i, j) {
                AT(lower, i, j) = scaled(AT(lower, i, j), lengths[i]);
                AT(inverse, i, j) = scaled(AT(inverse, i, j), inverse_norms[j]);
            }
        } else {
            figure = squared_norm(inverse);
        }
        store(&operands[2], group, 0, lower);
        store(&operands[3], group, 0, inverse);
        for (int lane = 0; lane < group.count; lane++)
            *number(&operands[4], group, lane, 0) = usable[lane] ? figure[lane] : INFINITY;
    }
    return release(&scratch);
}

static Status cholesky(const Call *call) {
    return for_groups(call, call->operands[0].size, cholesky_of_groups);
}
