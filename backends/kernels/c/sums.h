// Long sums of blocks that keep their digits: short running totals, carried into a compensated one.
#pragma once

#include "blocks.h"

// A running total of tiles takes this many of them.
enum { MOST_ADDITIONS = 32 };

typedef struct {
    vector *running, *total, *lost;  // the last two stay untouched until a carry
    Index length, additions;
    bool has_carried;
} Sum;

static Sum claim_sum(Scratch *scratch, Index length) {
    vector *memory = claim_vectors(scratch, 3 * length);
    return memory ? (Sum){memory, memory + length, memory + 2 * length, length, 0, false}
                  : (Sum){0};
}

static void start_sum(Sum *sum) {
    clear(sum->running, sum->length);
    sum->additions = 0;
    sum->has_carried = false;
}

// Move `count` running totals into the compensated ones, by Kahan's method.
static void carry(vector *running, vector *total, vector *lost, Index count, bool is_first) {
    for (Index i = 0; i < count; i++) {
        vector before = is_first ? splat(0) : total[i];
        vector term = is_first ? running[i] : running[i] + lost[i];
        total[i] = before + term;
        lost[i] = (before - total[i]) + term;
        running[i] = splat(0);
    }
}

// Announce that each running total is about to take so many more terms.
static void make_room(Sum *sum, Index additions) {
    if (sum->additions + additions > MOST_ADDITIONS) {
        carry(sum->running, sum->total, sum->lost, sum->length, !sum->has_carried);
        sum->additions = 0;
        sum->has_carried = true;
    }
    sum->additions += additions;
}

// Leave the whole sum in `running`.
static void finish_sum(Sum *sum) {
    for (Index i = 0; sum->has_carried && i < sum->length; i++)
        sum->running[i] = (sum->running[i] + sum->lost[i]) + sum->total[i];
    sum->has_carried = false;
}

// One thread's part of a sum whose terms are shared out. It adds to `sum`, which is ready for it.
typedef Status Share(const void *job, Index share, Index shares, Sum *sum);

typedef struct {
    Share *add_share;
    const void *job;
    Index shares, length;
    struct Part {
        Scratch scratch;
        Sum sum;
    } *parts;
} SharedSum;

static Status sum_one_share(const void *job, Index share) {
    const SharedSum *shared = job;
    struct Part *part = &shared->parts[share];
    Sum sum = claim_sum(&part->scratch, shared->length);
    if (part->scratch.has_failed) return NO_MEMORY;
    start_sum(&sum);
    Status status = shared->add_share(shared->job, share, shared->shares, &sum);
    finish_sum(&sum);
    part->sum = sum;
    return status;
}

// Add up a block in one share for each thread, in a fixed order. Its rows go to `result`, and one
// more to `border` if that is present.
static Status shared_sum(const Team *team, Share *add_share, const void *job, Index width,
                         Matrix result, Matrix border) {
    Index shares = team->threads, length = (result.rows + border.rows) * width;
    SharedSum shared = {add_share, job, shares, length,
                        calloc((size_t)shares, sizeof(struct Part))};
    if (!shared.parts) return NO_MEMORY;
    Status status = share_out(team, shares, sum_one_share, &shared);
    if (status == DONE) {
        vector *whole = shared.parts[0].sum.running;
        for (Index share = 1; share < shares; share++)
            for (Index i = 0; i < length; i++) whole[i] += shared.parts[share].sum.running[i];
        copy(result, as_matrix(whole, result.rows, result.columns, width));
        copy(border, as_matrix(whole + result.rows * width, border.rows, border.columns, width));
    }
    for (Index share = 0; share < shares; share++) release(&shared.parts[share].scratch);
    free(shared.parts);
    return status;
}

// The threads take whole members of a long batch, and share each member of a short one.
typedef Status MemberKernel(const Call *call, Index index, const Team *team);

typedef struct {
    const Call *call;
    MemberKernel *kernel;
} MemberJob;

static Status one_member_alone(const void *job, Index index) {
    const MemberJob *members = job;
    return members->kernel(members->call, index, &(Team){.threads = 1});
}

static Status for_members(const Call *call, MemberKernel *kernel) {
    Index size = call->operands[0].size, alone = size - size % call->team.threads;
    if (size >= 8 * call->team.threads) alone = size;
    Status status = share_out(&call->team, alone, one_member_alone, &(MemberJob){call, kernel});
    for (Index index = alone; index < size && status == DONE; index++)
        status = kernel(call, index, &call->team);
    return status;
}
