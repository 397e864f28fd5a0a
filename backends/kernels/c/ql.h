// The implicit QL iteration on a real tridiagonal matrix in each lane (Golub and Van Loan, 8.3.5).
//
// The lanes converge at their own pace, so nothing here branches on one. A sweep chases its bulge
// through all that any lane has left. Where a lane's matrix has split, it turns by the identity and
// starts afresh.
#pragma once

#include "tridiagonal.h"

// LAPACK allows as many, and two are usual.
enum { MOST_SWEEPS_PER_VALUE = 30 };

// Wilkinson's shift, from the first 2×2 block of each lane that has not split.
static vector first_shift(const vector *d, const vector *e, Index first, Index last,
                          vector negligible) {
    vector top = splat(0), next = splat(0), coupling = splat(1);
    for (Index i = last - 1; i >= first; i--) {
        mask is_coupled = above(modulus(e[i]), negligible);
        top = choose(is_coupled, d[i], top);
        next = choose(is_coupled, d[i + 1], next);
        coupling = choose(is_coupled, e[i], coupling);
    }
    vector half = (next - top) / 2, square = coupling * coupling;
    return top - square / (half + signed_as(root(half * half + square), half));
}

INLINE void rotate_rows(Entry *upper, Entry *lower, Index length, vector c, vector s) {
    for (Index k = 0; k < length; k++) {
        vector x = upper[k].RE, y = lower[k].RE;
        upper[k].RE = c * x - s * y;
        lower[k].RE = s * x + c * y;
    }
}

static void sweep(vector *d, vector *e, Index first, Index last, vector negligible, Grid vectors) {
    vector shift = first_shift(d, e, first, last, negligible), zero = splat(0), one = splat(1);
    // The last rotation, the entry that the next one keeps, and what d[i + 1] has yet to lose.
    vector c = one, s = one, kept = d[last] - shift, owed = zero;
    mask is_chasing = {0};
    for (Index i = last - 1; i >= first; i--) {
        mask is_coupled = above(modulus(e[i]), negligible);
        vector coupling = choose(is_coupled, e[i], zero), bulge = s * coupling, rest = c * coupling;
        vector square = bulge * bulge + kept * kept;
        mask turns = is_coupled & above(square, splat(TINY));
        vector length = root(choose(turns, square, one));
        e[i + 1] = choose(is_chasing, choose(turns, length, kept), zero);
        c = choose(turns, kept, one) / length;
        s = choose(turns, bulge, zero) / length;

        vector lower = d[i + 1] - owed, mixed = (d[i] - lower) * s + 2 * c * rest;
        owed = s * mixed;
        d[i + 1] = lower + owed;
        kept = choose(is_coupled, c * mixed - rest, d[i] - shift);
        rotate_rows(&AT(vectors, i, 0), &AT(vectors, i + 1, 0), vectors.columns, c, s);
        s = choose(is_coupled, s, one);
        is_chasing = is_coupled;
    }
    d[first] -= owed;
    e[first] = choose(is_chasing, kept, zero);
}

// Leave T's eigenvalues on its diagonal, and its eigenvectors in the rows of `vectors`. A failure
// shows in the residual.
static void diagonalise(Tridiagonal t, Grid vectors) {
    Index n = vectors.rows, first = 0, last = n - 1;
    vector *d = t.diagonal, *e = t.coupling, largest = splat(0);
    for (Index i = 0; i < n; i++) largest = larger(larger(modulus(d[i]), modulus(e[i])), largest);
    vector negligible = larger(EPS / 4 * largest, splat(EPS * EPS));
    fill_diagonal(vectors, 1);
    for (Index sweeps = 0; sweeps < MOST_SWEEPS_PER_VALUE * n; sweeps++) {
        while (first < last && !any(above(modulus(e[first]), negligible))) first++;
        while (first < last && !any(above(modulus(e[last - 1]), negligible))) last--;
        if (first == last) return;
        sweep(d, e, first, last, negligible, vectors);
    }
}
