// rows @ AᴴA in one pass over A: with X the transposed rows, Y = conj(A) X and then Aᵀ Y, both
// while a panel of A is in the cache. The second product fetches the next panel.
//
// A may have a border, one more column that lies elsewhere. X and the result then have one more
// row. That is how a matrix is centred.
#pragma once

#include "tiles.h"

// Where A's columns lie along memory, a panel takes this many bytes of each: a page's worth of
// address translation is spent on them.
enum { COLUMN_RUN_BYTES = 2048 };

typedef struct {
    Matrix a, border;
    const vector *x;
    Index vectors, width;
} NormalJob;

static Status add_share_of_panels(const void *argument, Index share, Index shares, Sum *result) {
    const NormalJob *job = argument;
    Index m = job->a.rows, n = job->a.columns, width = job->width;
    Index height = STRIP_TERMS;
    if (!has_rows_along_memory(job->a))
        height *= pieces(COLUMN_RUN_BYTES, height * PARTS * (Index)sizeof(real));
    Index next_panel = height * job->a.row_step * (Index)sizeof(real);
    Scratch scratch = {0};
    Sum y = claim_sum(&scratch, height * width), on_border = claim_sum(&scratch, width);
    vector *packed = claim_vectors(&scratch, height * PARTS * width);
    if (scratch.has_failed) return release(&scratch);

    start_sum(&on_border);
    for (Index i = m * share / shares, last = m * (share + 1) / shares; i < last; i += height) {
        Matrix panel = rows_of(job->a, i, least(height, last - i));
        Matrix border = job->border.at ? rows_of(job->border, i, panel.rows) : job->border;
        start_sum(&y);
        add_product(&y, panel, job->x, width, FEW_TILES_AHEAD);
        if (border.at) add_product(&y, border, job->x + n * PARTS * width, width, 0);
        finish_sum(&y);
        if (IS_COMPLEX)
            pack_factor(packed, width, as_matrix(y.running, panel.rows, job->vectors, width),
                        false);
        const vector *factor = IS_COMPLEX ? packed : y.running;
        add_product(result, transposed(panel), factor, width, next_panel);
        if (border.at) add_product(&on_border, transposed(border), factor, width, 0);
    }
    finish_sum(&on_border);
    for (Index v = 0; job->border.at && v < width; v++)
        result->running[n * width + v] += on_border.running[v];
    return release(&scratch);
}

static Status normal_of_member(const Call *call, Index index, const Team *team) {
    const Stack *operands = call->operands;
    Matrix x = transposed(member(&operands[0], index)),
           along = transposed(member(&operands[3], index));
    Matrix result = transposed(member(&operands[2], index)),
           on_border = transposed(member(&operands[5], index));
    Index width = width_for(x.columns);
    Scratch scratch = {0};
    vector *packed = claim_vectors(&scratch, (x.rows + 1) * PARTS * width);
    if (scratch.has_failed) return release(&scratch);
    pack_factor(packed, width, x, true);
    pack_factor(packed + x.rows * PARTS * width, width, along, true);
    NormalJob job = {member(&operands[1], index), member(&operands[4], index), packed, x.columns,
                     width};
    Status status = shared_sum(team, add_share_of_panels, &job, width, result, on_border);
    release(&scratch);
    return status;
}

// A border comes with X's last row and a place for the result's, or not at all.
static bool is_whole_border(const Stack *parts) {
    return !parts[0].data == !parts[1].data && !parts[0].data == !parts[2].data;
}

static Status normal(const Call *call) {
    return is_whole_border(&call->operands[3]) ? for_members(call, normal_of_member) : MISFIT;
}
