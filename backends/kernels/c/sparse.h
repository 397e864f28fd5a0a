// Products of a CSR matrix with a few rows, in one visit to each of its rows a. With X the
// transposed rows, that gathers y = a X, or scatters aᵀ y into the thread's own sum, or does both:
// then y = conj(a) X, and A may have a border as in normal.h. Every index is checked as it is used.
#pragma once

#include "normal.h"

// The values of the option.
enum { GATHER, SCATTER, GATHER_AND_SCATTER };

// A row of X is held in up to this many registers. A wider X takes several passes.
enum { WIDEST_ROW = 4 };

typedef struct {
    int mode;
    Index m, n, entries, span, bands;
    const real *data;
    Stack indices, pointers;
    const vector *x;  // packed, unless it is only scattered
    Matrix unpacked, border, result;
} SparseJob;

INLINE Index integer(const char *data, bool is_wide, Index i) {
    return is_wide ? (Index)((const int64_t *)data)[i] : ((const int32_t *)data)[i];
}

static Index row_start(const SparseJob *job, Index row) {
    return integer(job->pointers.data, job->pointers.scalar_bytes == 8, row);
}

// The first row of a share, for shares of equal work.
static Index first_row(const SparseJob *job, Index share, Index shares) {
    Index low = 0, high = job->m, wanted = (job->entries + job->m) * share / shares;
    while (share > 0 && share < shares && low < high) {
        Index middle = (low + high) / 2;
        if (row_start(job, middle) < wanted - middle)
            low = middle + 1;
        else
            high = middle;
    }
    return share == shares ? job->m : low;
}

// y = a X, or conj(a) X, over at most RUNNING_TERMS entries.
INLINE bool gather(int span, const SparseJob *job, Index first, Index last, vector *y) {
    vector sums[PARTS][WIDEST_ROW] = {0};
    for (Index e = first; e < last; e++) {
        Index j = integer(job->indices.data, job->indices.scalar_bytes == 8, e);
        if ((size_t)j >= (size_t)job->n) return false;
        FOR_UNROLLED (part, PARTS)
            FOR_UNROLLED (v, span)
                sums[part][v] += job->data[e * PARTS + part] * job->x[j * span + v];
    }
    real sign = job->mode == GATHER ? 1 : -1;
    FOR_UNROLLED (v, span)
        y[v] = IS_COMPLEX ? sums[0][v] + sign * times_i(sums[PARTS - 1][v]) : sums[0][v];
    return true;
}

INLINE bool gather_row(int span, const SparseJob *job, Index first, Index last, vector *y) {
    if (last - first <= RUNNING_TERMS) return gather(span, job, first, last, y);
    vector piece[WIDEST_ROW], total[WIDEST_ROW] = {0}, lost[WIDEST_ROW] = {0};
    for (Index e = first; e < last; e += RUNNING_TERMS) {
        if (!gather(span, job, e, least(e + RUNNING_TERMS, last), piece)) return false;
        carry(piece, total, lost, span, false);
    }
    FOR_UNROLLED (v, span) y[v] = total[v] + lost[v];
    return true;
}

// Add entry·y to row j of the sum. Columns fill at their own pace, so each counts its own terms.
INLINE void scatter(int span, const real *entry, const vector *y, Index j, Sum sum,
                    uint64_t *terms) {
    vector *running = sum.running + j * span;
    FOR_UNROLLED (v, span)
        running[v] +=
            IS_COMPLEX ? entry[0] * y[v] + entry[PARTS - 1] * times_i(y[v]) : entry[0] * y[v];
    if (__builtin_expect(++terms[j] % RUNNING_TERMS == 0, 0))
        carry(running, sum.total + j * span, sum.lost + j * span, span, terms[j] == RUNNING_TERMS);
}

INLINE bool visit_rows(int span, SparseJob job, Index first, Index last, Sum sum, uint64_t *terms) {
    for (Index i = first; i < last; i++) {
        Index start = row_start(&job, i), stop = row_start(&job, i + 1);
        if (start < 0 || start > stop || stop > job.entries) return false;
        vector y[WIDEST_ROW], row[WIDEST_ROW];
        if (job.mode == SCATTER) {
            pack(row, span, rows_of(job.unpacked, i, 1));
            FOR_UNROLLED (v, span) y[v] = row[v];
        } else if (!gather_row(span, &job, start, stop, y)) {
            return false;
        }
        if (job.mode == GATHER) {
            FOR_UNROLLED (v, span) row[v] = y[v];
            copy(rows_of(job.result, i, 1), as_matrix(row, 1, job.result.columns, span));
            continue;
        }
        if (job.border.at) {
            const real *entry = job.border.at + i * job.border.row_step;
            const vector *along = job.x + job.n * span;
            FOR_UNROLLED (v, span)
                y[v] += IS_COMPLEX ? entry[0] * along[v] - entry[PARTS - 1] * times_i(along[v])
                                   : entry[0] * along[v];
            scatter(span, entry, y, job.n, sum, terms);
        }
        for (Index e = start; e < stop; e++) {
            Index j = integer(job.indices.data, job.indices.scalar_bytes == 8, e);
            if ((size_t)j >= (size_t)job.n) return false;
            scatter(span, job.data + e * PARTS, y, j, sum, terms);
        }
    }
    return true;
}

static Status visit_share(const SparseJob *job, Index share, Index shares, Sum sum,
                          uint64_t *terms) {
    Index first = first_row(job, share, shares), last = first_row(job, share + 1, shares);
    bool is_sound = job->span == 1   ? visit_rows(1, *job, first, last, sum, terms)
                    : job->span == 2 ? visit_rows(2, *job, first, last, sum, terms)
                                     : visit_rows(WIDEST_ROW, *job, first, last, sum, terms);
    return is_sound ? DONE : BAD_INDICES;
}

static Status gather_band(const void *job, Index band) {
    return visit_share(job, band, ((const SparseJob *)job)->bands, (Sum){0}, NULL);
}

static Status scatter_share(const void *argument, Index share, Index shares, Sum *sum) {
    const SparseJob *job = argument;
    Index rows = sum->length / job->span;
    uint64_t *terms = calloc((size_t)rows, sizeof *terms);
    if (!terms) return NO_MEMORY;
    Status status = visit_share(job, share, shares, *sum, terms);
    for (Index j = 0; j < rows; j++)
        for (Index i = j * job->span; terms[j] >= RUNNING_TERMS && i < (j + 1) * job->span; i++)
            sum->running[i] = (sum->running[i] + sum->lost[i]) + sum->total[i];
    free(terms);
    return status;
}

// One pass, for `count` of the rows from `first` on.
static Status sparse_pass(const Call *call, SparseJob job, Index first, Index count) {
    const Stack *operands = call->operands;
    Matrix x = transposed(rows_of(member(&operands[3], 0), first, count)), along = {0},
           on_border = {0};
    if (job.border.at) {
        along = transposed(rows_of(member(&operands[5], 0), first, count));
        on_border = transposed(rows_of(member(&operands[7], 0), first, count));
    }
    job.unpacked = x;
    job.result = transposed(rows_of(member(&operands[4], 0), first, count));
    job.span = width_for(x.columns) > 2 ? WIDEST_ROW : width_for(x.columns);
    Scratch scratch = {0};
    if (job.mode != SCATTER) {
        vector *packed = claim_vectors(&scratch, (job.n + 1) * job.span);
        if (scratch.has_failed) return release(&scratch);
        pack(packed, job.span, x);
        pack(packed + job.n * job.span, job.span, along);
        job.x = packed;
    }
    Status status = job.mode == GATHER ? share_out(&call->team, job.bands, gather_band, &job)
                                       : shared_sum(&call->team, scatter_share, &job, job.span,
                                                    job.result, on_border);
    release(&scratch);
    return status;
}

INLINE bool is_contiguous(const Stack *list, int parts) {
    return list->columns == 1 || list->column_step == parts * list->scalar_bytes;
}

static Status sparse(const Call *call) {
    const Stack *operands = call->operands;
    Index given = operands[3].columns, wanted = operands[4].columns;
    SparseJob job = {
        .mode = call->option,
        .m = operands[2].columns - 1,
        .n = call->option == SCATTER ? wanted : given,
        .entries = operands[0].columns,
        .bands = 4 * call->team.threads,
        .data = (const real *)operands[0].data,
        .indices = operands[1],
        .pointers = operands[2],
        .border = member(&operands[6], 0),
    };
    bool fits = job.mode == GATHER    ? wanted == job.m
                : job.mode == SCATTER ? given == job.m
                                      : given == wanted;
    fits &= is_contiguous(&operands[0], PARTS) && is_contiguous(&operands[1], 1) &&
            is_contiguous(&operands[2], 1);
    fits &= is_whole_border(&operands[5]) && (!job.border.at || job.border.rows == job.m);
    Status status = fits ? DONE : MISFIT;
    Index count = WIDEST_ROW * LANES / PARTS;
    for (Index first = 0; first < operands[3].rows && status == DONE; first += count)
        status = sparse_pass(call, job, first, count);
    return status;
}
