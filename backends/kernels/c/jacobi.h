// The SVD of small tall matrices, by one-sided Jacobi (Golub and Van Loan, 8.6.4): turn pairs of
// columns until all are orthogonal. That squares nothing, so it serves a cut of any depth.
// The columns of U and V are the rows of their grids.
#pragma once

#include "groups.h"

// Convergence is quadratic, and mostly takes under ten.
enum { MOST_JACOBI_SWEEPS = 60 };

// A column this small beside the largest entry is rounding error. It counts as zero.
#define NULL_SQUARE (EPS * EPS / 256)

// xᴴy
static Entry inner(const Entry *x, const Entry *y, Index length) {
    Entry sum = from_real(splat(0));
    for (Index i = 0; i < length; i++) sum = plus_times(sum, conjugate(x[i]), y[i]);
    return sum;
}

// x, y = c x − conj(s) y, s x + c y. With c written as 1 − drop, a small turn adds a small error.
static void turn(Entry *x, Entry *y, Index length, vector drop, Entry s) {
    for (Index i = 0; i < length; i++) {
        Entry a = x[i], b = y[i];
        x[i] = plus(a, plus_times(scaled(a, -drop), negated(conjugate(s)), b));
        y[i] = plus(b, plus_times(scaled(b, -drop), s, a));
    }
}

// Make columns p and q orthogonal, and tell whether any lane needed that.
static bool orthogonalise_pair(Grid u, Grid v, Index p, Index q) {
    Entry *x = &AT(u, p, 0), *y = &AT(u, q, 0), product = from_real(splat(0));
    vector xx = splat(0), yy = splat(0), one = splat(1);
    for (Index i = 0; i < u.columns; i++) {
        xx += squared(x[i]);
        yy += squared(y[i]);
        product = plus_times(product, conjugate(x[i]), y[i]);
    }
    mask is_live = above(xx, splat(NULL_SQUARE)) & above(yy, splat(NULL_SQUARE));
    // Lengths of 1 keep the squares below in range.
    vector inverse = 1 / root(choose(is_live, xx * yy, one));
    Entry cosine = scaled(product, inverse);
    // An inner product of m terms is only good to about √m eps.
    mask turns = is_live & above(squared(cosine), splat(EPS * EPS * (real)(2 + u.columns) / 2));
    if (!any(turns)) return false;
    vector half = (yy - xx) * inverse / 2,
           reach = root(choose(turns, half * half + squared(cosine), one));
    Entry tangent = scaled(cosine, choose(turns, 1 / (half + signed_as(reach, half)), splat(0)));
    vector secant = root(1 + squared(tangent)), drop = squared(tangent) / (secant * (1 + secant));
    turn(x, y, u.columns, drop, scaled(tangent, 1 / secant));
    turn(&AT(v, p, 0), &AT(v, q, 0), v.columns, drop, scaled(tangent, 1 / secant));
    return true;
}

static void normalise_column(Entry *x, Index length, mask is_live) {
    vector inverse = choose(is_live, 1 / root(inner(x, x, length).RE), splat(0));
    for (Index i = 0; i < length; i++) x[i] = scaled(x[i], inverse);
}

// Where column j is zero, put the axis that the others cover least, made orthogonal to them.
static void complete(Grid u, Index j, mask is_null, Entry *axis) {
    vector least_covered = splat(INFINITY), chosen = splat(0);
    for (Index i = 0; i < u.columns; i++) {
        vector covered = splat(0);
        for (Index k = 0; k < u.rows; k++) covered += squared(AT(u, k, i));
        mask is_less = above(least_covered, covered);
        least_covered = choose(is_less, covered, least_covered);
        chosen = choose(is_less, splat((real)i), chosen);
    }
    for (Index i = 0; i < u.columns; i++)
        axis[i] = from_real(choose((mask)(chosen == (real)i), splat(1), splat(0)));
    for (int pass = 0; pass < 2; pass++)
        for (Index k = 0; k < u.rows; k++) {
            Entry along = negated(inner(&AT(u, k, 0), axis, u.columns));
            for (Index i = 0; i < u.columns; i++) axis[i] = plus_times(axis[i], along, AT(u, k, i));
        }
    normalise_column(axis, u.columns, is_null);
    for (Index i = 0; i < u.columns; i++) AT(u, j, i) = plus(AT(u, j, i), axis[i]);
}

static Status svd_of_groups(const void *argument, Index task) {
    const GroupJob *job = argument;
    const Stack *operands = job->call->operands;
    Index m = operands[0].rows, n = operands[0].columns;
    Scratch scratch = {0};
    Grid u = claim_grid(&scratch, n, m), v = claim_grid(&scratch, n, n),
         axis = claim_grid(&scratch, 1, m);
    vector *values = claim_vectors(&scratch, n);
    mask *places = claim(&scratch, n * VECTOR_BYTES);
    if (scratch.has_failed) return release(&scratch);

    FOR_GROUPS (job, task, group) {
        load(turned(u), &operands[0], group, 0);
        vector scale = normalise(u);
        fill_diagonal(v, 1);
        bool has_turned = true;
        for (int sweeps = 0; has_turned && sweeps < MOST_JACOBI_SWEEPS; sweeps++) {
            has_turned = false;
            for (Index p = 0; p < n; p++)
                for (Index q = p + 1; q < n; q++) has_turned |= orthogonalise_pair(u, v, p, q);
        }
        for (Index j = 0; j < n; j++) {
            vector square = inner(&AT(u, j, 0), &AT(u, j, 0), m).RE;
            mask is_null = (mask)(square <= NULL_SQUARE);
            // Values that are not finite tell of a failure.
            values[j] = has_turned ? splat(INFINITY) : choose(is_null, splat(0), root(square));
            normalise_column(&AT(u, j, 0), m, ~is_null);
        }
        for (Index j = 0; j < n; j++)
            if (any((mask)(values[j] == 0))) complete(u, j, (mask)(values[j] == 0), axis.at);

        find_places(places, values, n);
        store_as_columns(&operands[1], group, u, places);
        store_values(&operands[2], group, values, scale, places);
        store_as_columns(&operands[3], group, v, places);
    }
    return release(&scratch);
}

static Status svd(const Call *call) {
    const Stack *given = &call->operands[0];
    return given->rows < given->columns ? MISFIT : for_groups(call, given->size, svd_of_groups);
}
