// rows @ matrix for a few rows: in the tiles' terms, M is the transposed matrix and X the
// transposed rows. With the option set, the matrix is conjugated.
#pragma once

#include "tiles.h"

// A band of the result and a piece of X each take about this many vectors of a core's cache.
enum { BAND_VECTORS = (1 << 17) / VECTOR_BYTES };

typedef struct {
    Matrix m, x, result;
    Index width, band;
    bool conjugates_m;
} ProductJob;

// Add M X, packing X piece by piece.
static Status add_unpacked(Sum *sum, const ProductJob *job, Matrix m, Matrix x) {
    Index width = job->width;
    Index piece = least(STRIP_TERMS * pieces(BAND_VECTORS, STRIP_TERMS * PARTS * width), x.rows);
    Scratch scratch = {0};
    vector *packed = claim_vectors(&scratch, piece * PARTS * width);
    for (Index k = 0; packed && k < x.rows; k += piece) {
        pack_factor(packed, width, rows_of(x, k, piece), job->conjugates_m);
        add_product(sum, columns_of(m, k, piece), packed, width, FEW_TILES_AHEAD);
    }
    return release(&scratch);
}

static Status multiply_band(const void *argument, Index number) {
    const ProductJob *job = argument;
    Matrix m = rows_of(job->m, number * job->band, job->band);
    Scratch scratch = {0};
    Sum sum = claim_sum(&scratch, m.rows * job->width);
    if (scratch.has_failed) return release(&scratch);
    start_sum(&sum);
    Status status = add_unpacked(&sum, job, m, job->x);
    finish_sum(&sum);
    copy(rows_of(job->result, number * job->band, job->band),
         as_matrix(sum.running, m.rows, job->x.columns, job->width));
    release(&scratch);
    return status;
}

static Status add_share_of_terms(const void *argument, Index share, Index shares, Sum *sum) {
    const ProductJob *job = argument;
    Index first = job->x.rows * share / shares, count = job->x.rows * (share + 1) / shares - first;
    if (count == 0) return DONE;
    return add_unpacked(sum, job, columns_of(job->m, first, count), rows_of(job->x, first, count));
}

static Status multiply_member(const Call *call, Index index, const Team *team) {
    ProductJob job = {
        .x = transposed(member(&call->operands[0], index)),
        .m = transposed(member(&call->operands[1], index)),
        .result = transposed(member(&call->operands[2], index)),
        .conjugates_m = call->option,
    };
    job.width = width_for(job.x.columns);
    Index rows = job.m.rows, tallest = most(BAND_VECTORS / job.width, 512);
    // Each band packs X anew, so a small result shares out its terms instead.
    if (rows <= tallest && rows < job.m.columns)
        return shared_sum(team, add_share_of_terms, &job, job.width, job.result, (Matrix){0});
    job.band = pieces(rows, team->threads * pieces(rows, team->threads * tallest));
    return share_out(team, pieces(rows, job.band), multiply_band, &job);
}

static Status product(const Call *call) { return for_members(call, multiply_member); }
