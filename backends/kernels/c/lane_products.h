// Products of grids.
//
// A tile is 4×3 entries of the result, or 2×2 complex ones: as many as sixteen registers hold
// beside one term's factors. Each term then takes fewer loads than multiplications.
#pragma once

#include "lanes.h"

enum { TILE_ROWS = IS_COMPLEX ? 2 : 4, TILE_COLUMNS = IS_COMPLEX ? 2 : 3 };

// Flags. LOWER may skip what lies above the result's diagonal.
enum { PLAIN = 0, CONJUGATE_LEFT = 1, ADD = 2, LOWER = 4 };

INLINE void multiply_tile(bool conjugates, Grid out, Index top, Index start, Grid left, Grid right,
                          bool adds) {
    const Entry *rows[TILE_ROWS], *columns[TILE_COLUMNS];
    // A tile over the edge repeats the last row or column, and drops those sums.
    FOR_UNROLLED (i, TILE_ROWS) rows[i] = &AT(left, least(top + i, out.rows - 1), 0);
    FOR_UNROLLED (j, TILE_COLUMNS) columns[j] = &AT(right, 0, least(start + j, out.columns - 1));
    Entry sums[TILE_ROWS][TILE_COLUMNS];
    FOR_UNROLLED (i, TILE_ROWS)
        FOR_UNROLLED (j, TILE_COLUMNS) sums[i][j] = from_real(splat(0));
    for (Index k = 0; k < left.columns; k++)
        FOR_UNROLLED (i, TILE_ROWS) {
            Entry factor = rows[i][k * left.column_step];
            if (conjugates) factor = conjugate(factor);
            FOR_UNROLLED (j, TILE_COLUMNS)
                sums[i][j] = plus_times(sums[i][j], factor, columns[j][k * right.row_step]);
        }
    FOR_UNROLLED (i, TILE_ROWS)
        FOR_UNROLLED (j, TILE_COLUMNS)
            if (top + i < out.rows && start + j < out.columns) {
                Entry *to = &AT(out, top + i, start + j);
                *to = adds ? plus(*to, sums[i][j]) : sums[i][j];
            }
}

// out = left · right, as the flags modify it.
static void multiply(Grid out, Grid left, Grid right, int flags) {
    for (Index top = 0; top < out.rows; top += TILE_ROWS) {
        Index stop = flags & LOWER ? least(top + TILE_ROWS, out.columns) : out.columns;
        for (Index start = 0; start < stop; start += TILE_COLUMNS)
            if (IS_COMPLEX && flags & CONJUGATE_LEFT)
                multiply_tile(true, out, top, start, left, right, flags & ADD);
            else
                multiply_tile(false, out, top, start, left, right, flags & ADD);
    }
}

// Complete a Hermitian grid from its lower triangle.
static void mirror(Grid g) {
    for (Index i = 0; i < g.rows; i++) {
        for (Index j = 0; j < i; j++) AT(g, j, i) = conjugate(AT(g, i, j));
        AT(g, i, i) = from_real(AT(g, i, i).RE);
    }
}

// g = g + gᴴ
static void add_adjoint(Grid g) {
    for (Index i = 0; i < g.rows; i++)
        for (Index j = 0; j <= i; j++) AT(g, i, j) = plus(AT(g, i, j), conjugate(AT(g, j, i)));
    mirror(g);
}
