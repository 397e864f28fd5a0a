// Matrices in the caller's memory, and thin blocks in ours.
//
// A block is a tall matrix whose rows are padded with zeros to `width` whole vectors, with the
// parts of complex numbers side by side. Only blocks are ever copied: the large matrix is read
// where it lies.
#pragma once

#include "vectors.h"

typedef struct {
    real *at;
    Index rows, columns, row_step, column_step;  // in reals
} Matrix;

INLINE Matrix member(const Stack *stack, Index index) {
    if (!stack->data) return (Matrix){0};
    Index bytes = sizeof(real);
    return (Matrix){(real *)(stack->data + index * stack->member_step), stack->rows, stack->columns,
                    stack->row_step / bytes, stack->column_step / bytes};
}

INLINE Matrix transposed(Matrix m) {
    return (Matrix){m.at, m.columns, m.rows, m.column_step, m.row_step};
}

// Up to `count` rows, from row `first` on.
INLINE Matrix rows_of(Matrix m, Index first, Index count) {
    m.at += first * m.row_step;
    m.rows = least(count, m.rows - first);
    return m;
}

INLINE Matrix columns_of(Matrix m, Index first, Index count) {
    return transposed(rows_of(transposed(m), first, count));
}

INLINE Index width_for(Index columns) { return pieces(columns * PARTS, LANES); }

INLINE Matrix as_matrix(vector *block, Index rows, Index columns, Index width) {
    return (Matrix){(real *)block, rows, columns, width * LANES, PARTS};
}

static void copy(Matrix to, Matrix from) {
    // In strips, so that a transposition uses whole cache lines on both sides.
    enum { STRIP = 16 };
    for (Index first = 0; first < from.rows; first += STRIP) {
        Index last = least(first + STRIP, from.rows);
        for (Index j = 0; j < from.columns; j++)
            for (Index i = first; i < last; i++)
                memcpy(to.at + i * to.row_step + j * to.column_step,
                       from.at + i * from.row_step + j * from.column_step, PARTS * sizeof(real));
    }
}

static void clear(vector *block, Index count) { memset(block, 0, (size_t)count * VECTOR_BYTES); }

static void pack(vector *block, Index width, Matrix x) {
    if (x.columns * PARTS < width * LANES) clear(block, x.rows * width);
    copy(as_matrix(block, x.rows, x.columns, width), x);
}

// A complex factor has ±i·x after each row x, for the imaginary part of M's entry to multiply. The
// product is then a real one.
static void add_turned_rows(vector *block, Index width, Index rows, bool conjugates_m) {
    for (Index i = 0; IS_COMPLEX && i < rows; i++, block += 2 * width)
        for (Index v = 0; v < width; v++)
            block[width + v] = conjugates_m ? -times_i(block[v]) : times_i(block[v]);
}

// Pack X as the right factor of M X, or of conj(M) X.
static void pack_factor(vector *block, Index width, Matrix x, bool conjugates_m) {
    pack(block, PARTS * width, x);
    add_turned_rows(block, width, x.rows, conjugates_m);
}
