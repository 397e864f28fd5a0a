// Householder's reduction of a Hermitian grid to a real tridiagonal T = QᴴAQ, and the way back.
// Golub and Van Loan, section 8.3.1. The entries should be of order 1.
#pragma once

#include "lanes.h"

typedef struct {
    vector *diagonal, *coupling;  // coupling[k] joins k and k + 1
    // Q is the product of the reflections I − τₖ v vᴴ. Row k has v from column k + 1 on.
    Grid reflectors;
    Entry *tau, *spare;
} Tridiagonal;

static Tridiagonal claim_tridiagonal(Scratch *scratch, Index n) {
    Index bytes = n * (Index)sizeof(Entry);
    return (Tridiagonal){claim_vectors(scratch, n), claim_vectors(scratch, n),
                         claim_grid(scratch, n, n), claim(scratch, bytes), claim(scratch, bytes)};
}

// Replace x by the v, with v₀ = 1, whose reflection takes x to a real β e₀. Return β.
static vector find_reflection(Entry *x, Index length, Entry *tau) {
    vector square = splat(0);
    for (Index i = 0; i < length; i++) square += squared(x[i]);
    // A column too small to square counts as zero, and gets no reflection.
    mask is_live = above(square, splat(TINY));
    vector beta = -signed_as(root(choose(is_live, square, splat(1))), x[0].RE);
    vector live = choose(is_live, splat(1), splat(0));
    Entry pivot = plus(x[0], from_real(-beta));
    Entry inverse = scaled(conjugate(pivot), live / squared(pivot));
    *tau = scaled(pivot, -live / beta);
    x[0] = from_real(splat(1));
    for (Index i = 1; i < length; i++) x[i] = times(x[i], inverse);
    return live * beta;
}

// Row j of `t.reflectors` holds column j of A, of which only the part from the diagonal on is used.
static void tridiagonalise(Tridiagonal t) {
    Index n = t.reflectors.rows;
    Entry *w = t.spare;
    for (Index k = 0; k < n - 1; k++) {
        Entry *v = &AT(t.reflectors, k, 0);
        t.coupling[k] = find_reflection(v + k + 1, n - k - 1, &t.tau[k]);

        // w = τAv − (|τ|² vᴴAv/2) v
        for (Index i = k + 1; i < n; i++) w[i] = from_real(splat(0));
        for (Index j = k + 1; j < n; j++) {
            const Entry *column = &AT(t.reflectors, j, 0);
            Entry along = v[j], mirrored = scaled(along, column[j].RE);
            for (Index i = j + 1; i < n; i++) {
                w[i] = plus_times(w[i], column[i], along);
                mirrored = plus_times(mirrored, conjugate(column[i]), v[i]);
            }
            w[j] = plus(w[j], mirrored);
        }
        vector quotient = splat(0);
        for (Index i = k + 1; i < n; i++) quotient += times(conjugate(v[i]), w[i]).RE;
        quotient *= -squared(t.tau[k]) / 2;
        for (Index i = k + 1; i < n; i++) w[i] = plus_times(scaled(v[i], quotient), t.tau[k], w[i]);

        // A = A − v wᴴ − w vᴴ
        for (Index j = k + 1; j < n; j++) {
            Entry *column = &AT(t.reflectors, j, 0);
            Entry of_v = negated(conjugate(w[j])), of_w = negated(conjugate(v[j]));
            for (Index i = j; i < n; i++)
                column[i] = plus_times(plus_times(column[i], v[i], of_v), w[i], of_w);
        }
    }
    for (Index k = 0; k < n; k++) t.diagonal[k] = AT(t.reflectors, k, k).RE;
    t.coupling[n - 1] = splat(0);
}

// Apply Q to `count` rows at once, which share each load of a reflector.
INLINE void reflect_rows(int count, Tridiagonal t, Entry *rows, Index step) {
    Index n = t.reflectors.rows;
    for (Index k = n - 2; k >= 0; k--) {
        const Entry *v = &AT(t.reflectors, k, 0);
        Entry along[8 / PARTS];
        FOR_UNROLLED (r, count) along[r] = from_real(splat(0));
        for (Index i = k + 1; i < n; i++)
            FOR_UNROLLED (r, count)
                along[r] = plus_times(along[r], conjugate(v[i]), rows[r * step + i]);
        FOR_UNROLLED (r, count) along[r] = times(negated(t.tau[k]), along[r]);
        for (Index i = k + 1; i < n; i++) {
            Entry own = v[i];
            FOR_UNROLLED (r, count)
                rows[r * step + i] = plus_times(rows[r * step + i], own, along[r]);
        }
    }
}

// Turn the rows of `vectors` from eigenvectors of T into those of A.
static void transform_back(Tridiagonal t, Grid vectors) {
    Index row = 0;
    for (; row + 8 / PARTS <= vectors.rows; row += 8 / PARTS)
        reflect_rows(8 / PARTS, t, &AT(vectors, row, 0), vectors.row_step);
    for (; row + 2 <= vectors.rows; row += 2)
        reflect_rows(2, t, &AT(vectors, row, 0), vectors.row_step);
    if (row < vectors.rows) reflect_rows(1, t, &AT(vectors, row, 0), vectors.row_step);
}
