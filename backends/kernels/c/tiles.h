// M X for a large matrix M, read in place, and a packed thin factor X.
//
// A tile is `height` rows by `span` vectors of the result, held in registers. For each term it
// loads `span` vectors of X, and multiplies them by `height` entries of M, each broadcast to all
// lanes. As M is read entry by entry, it may have any steps and needs no packing. Sixteen registers
// hold 4×3 or 6×2 sums beside those operands. One vector takes 8 rows: enough to hide the latency
// of the additions, with a register for each row's address.
#pragma once

#include "sums.h"

enum { TALLEST_TILE = 8, WIDEST_TILE = 3 };

// Where M's columns lie along memory, the tiles march down this many of them side by side.
enum { STRIP_TERMS = 24, FEW_TILES_AHEAD = 256 };

// Add one tile of M X to `out`. Meanwhile, fetch what lies `ahead` bytes beyond its first row.
INLINE void add_tile(int height, int span, Matrix m, const vector *x, Index width, vector *out,
                     bool fetches, Index ahead) {
    const real *row[TALLEST_TILE];
    vector sums[TALLEST_TILE][WIDEST_TILE];
    FOR_UNROLLED (i, height) {
        // A tile over the edge repeats the last row, and drops those sums.
        row[i] = m.at + least(i, m.rows - 1) * m.row_step;
        FOR_UNROLLED (v, span) sums[i][v] = splat(0);
    }
    for (Index k = 0, offset = 0; k < m.columns; k++, offset += m.column_step, x += PARTS * width) {
        if (fetches)
            __builtin_prefetch((void *)((uintptr_t)(row[0] + offset) + (uintptr_t)ahead), 0, 2);
        FOR_UNROLLED (part, PARTS)
            FOR_UNROLLED (i, height) {
                vector entry = splat(row[i][offset + part]);
                FOR_UNROLLED (v, span) sums[i][v] += entry * x[part * width + v];
            }
    }
    FOR_UNROLLED (i, height)
        if (i < m.rows) {
            FOR_UNROLLED (v, span) out[i * width + v] += sums[i][v];
        }
}

INLINE bool has_rows_along_memory(Matrix m) {
    return m.rows == 1 || (m.columns > 1 && labs(m.column_step) <= labs(m.row_step));
}

// Add `span` vectors of each row of M X, in the order that walks M along memory.
INLINE void add_tiles(int height, int span, Matrix m, const vector *x, Index width, vector *out,
                      Index ahead) {
    if (has_rows_along_memory(m)) {
        for (Index i = 0; i < m.rows; i += height)
            for (Index k = 0; k < m.columns; k += RUNNING_TERMS)
                add_tile(height, span, columns_of(rows_of(m, i, height), k, RUNNING_TERMS),
                         x + k * PARTS * width, width, out + i * width, false, 0);
    } else {
        for (Index i = 0; i < m.rows; i += height)
            add_tile(height, span, rows_of(m, i, height), x, width, out + i * width, true, ahead);
    }
}

// How many of the vectors that are left to take in one sweep. A single one is the slowest.
INLINE Index span_for(Index left) { return left == 4 ? 2 : least(left, WIDEST_TILE); }

static void add_span(Index span, Matrix m, const vector *x, Index width, vector *out, Index ahead) {
    if (span == 1) add_tiles(8, 1, m, x, width, out, ahead);
    if (span == 2) add_tiles(6, 2, m, x, width, out, ahead);
    if (span == 3) add_tiles(4, 3, m, x, width, out, ahead);
}

// How many columns of M one call of `add_strip` takes.
static Index strip_terms(Matrix m) {
    return has_rows_along_memory(m) ? MOST_ADDITIONS * RUNNING_TERMS : STRIP_TERMS;
}

static void add_strip(Matrix m, const vector *x, Index width, vector *out, Index ahead) {
    // A wide X takes several sweeps, over a band of M that stays in the cache meanwhile.
    Index band = width <= WIDEST_TILE ? m.rows : has_rows_along_memory(m) ? 12 : 120;
    for (Index i = 0; i < m.rows; i += band) {
        Matrix rows = rows_of(m, i, band);
        for (Index v = 0, span; v < width; v += span) {
            span = span_for(width - v);
            add_span(span, rows, x + v, width, out + i * width + v, ahead);
        }
    }
}

// Add M X to the first rows of `sum`, for X as `pack_factor` leaves it. Where M's columns lie along
// memory, the processor cannot follow a whole strip of them, and is told to fetch `ahead` bytes on.
static void add_product(Sum *sum, Matrix m, const vector *x, Index width, Index ahead) {
    Index terms = strip_terms(m);
    for (Index k = 0; k < m.columns; k += terms) {
        Matrix strip = columns_of(m, k, terms);
        make_room(sum, pieces(strip.columns, RUNNING_TERMS));
        add_strip(strip, x + k * PARTS * width, width, sum->running, ahead);
    }
}
