// Small matrices side by side, one in each lane of a vector.
//
// A group of LANES members runs through scalar code in which every number is a vector. No lane ever
// reads another, so there are no shuffles, no remainders and no waste on odd sizes.
#pragma once

#include "vectors.h"

// One entry of each member.
typedef struct {
    vector part[PARTS];
} Entry;

#define RE part[0]
#define IM part[PARTS - 1]  // only under IS_COMPLEX

INLINE Entry from_real(vector x) { return (Entry){{x}}; }

INLINE Entry conjugate(Entry a) {
    if (IS_COMPLEX) a.IM = -a.IM;
    return a;
}

INLINE Entry scaled(Entry a, vector factor) {
    FOR_UNROLLED (p, PARTS) a.part[p] *= factor;
    return a;
}

INLINE Entry negated(Entry a) {
    FOR_UNROLLED (p, PARTS) a.part[p] = -a.part[p];
    return a;
}

INLINE Entry plus(Entry a, Entry b) {
    FOR_UNROLLED (p, PARTS) a.part[p] += b.part[p];
    return a;
}

// sum + a·b
INLINE Entry plus_times(Entry sum, Entry a, Entry b) {
    sum.RE += a.RE * b.RE;
    if (IS_COMPLEX) {
        sum.RE -= a.IM * b.IM;
        sum.IM += a.RE * b.IM;
        sum.IM += a.IM * b.RE;
    }
    return sum;
}

INLINE Entry times(Entry a, Entry b) { return plus_times((Entry){0}, a, b); }
INLINE vector squared(Entry a) { return IS_COMPLEX ? a.RE * a.RE + a.IM * a.IM : a.RE * a.RE; }

// One matrix of each member.
typedef struct {
    Entry *at;
    Index rows, columns, row_step, column_step;
} Grid;

#define AT(grid, i, j) (grid).at[(i) * (grid).row_step + (j) * (grid).column_step]
#define FOR_ENTRIES(grid, i, j)             \
    for (Index i = 0; i < (grid).rows; i++) \
        for (Index j = 0; j < (grid).columns; j++)

static Grid claim_grid(Scratch *scratch, Index rows, Index columns) {
    // An odd step spreads a column over the sets of the cache.
    Index step = columns | 1;
    return (Grid){claim(scratch, rows * step * (Index)sizeof(Entry)), rows, columns, step, 1};
}

INLINE Grid turned(Grid g) { return (Grid){g.at, g.columns, g.rows, g.column_step, g.row_step}; }
INLINE Grid corner(Grid g, Index rows, Index columns) {
    return (Grid){g.at, rows, columns, g.row_step, g.column_step};
}

static void fill_diagonal(Grid g, real diagonal) {
    FOR_ENTRIES (g, i, j) AT(g, i, j) = from_real(splat(i == j ? diagonal : 0));
}

static vector squared_norm(Grid g) {
    vector sum = splat(0);
    FOR_ENTRIES (g, i, j) sum += squared(AT(g, i, j));
    return sum;
}

// Divide each member by the power of two that brings its largest part into [1, 2), and return that.
static vector normalise(Grid g) {
    vector largest = splat(TINY * EPS);
    FOR_ENTRIES (g, i, j)
        FOR_UNROLLED (p, PARTS) largest = larger(modulus(AT(g, i, j).part[p]), largest);
    // The bits of infinity are those of the exponent.
    vector power = (vector)((mask)largest & (mask)splat(INFINITY)), inverse = 1 / power;
    FOR_ENTRIES (g, i, j) AT(g, i, j) = scaled(AT(g, i, j), inverse);
    return power;
}

// The place of each of n values in descending order. They are a permutation even with NaN.
static void find_places(mask *places, vector *values, Index n) {
    for (Index i = 0; i < n; i++) {
        values[i] = choose((mask)(values[i] == values[i]), values[i], splat(INFINITY));
        places[i] = (mask){0};
        // A true mask is −1.
        for (Index j = 0; j < i; j++) {
            mask goes_before = above(values[i], values[j]);
            places[j] -= goes_before;
            places[i] -= ~goes_before;
        }
    }
}
