// Moving a group of members between the caller's stacks and the lanes, and sharing groups out.
#pragma once

#include "lanes.h"

typedef struct {
    Index first, count;
} Group;

// A long member passes through the lanes in bands of this many rows, which stay in the cache.
enum { BAND_ROWS = 24 };

INLINE char *address(const Stack *stack, Group group, int lane, Index row, Index column) {
    // The last member fills any lanes that are left over.
    Index index = group.first + least(lane, group.count - 1);
    return stack->data + index * stack->member_step + row * stack->row_step +
           column * stack->column_step;
}

INLINE void load_as(bool floats, Grid to, const Stack *stack, Group group, Index first_row) {
    const char *corners[LANES];
    for (int lane = 0; lane < LANES; lane++)
        corners[lane] = address(stack, group, lane, first_row, 0);
    Index row_step = stack->row_step, column_step = stack->column_step;
    FOR_ENTRIES (to, i, j) {
        Entry entry = {0};
        FOR_UNROLLED (lane, LANES) {
            const void *from = corners[lane] + i * row_step + j * column_step;
            FOR_UNROLLED (p, PARTS)
                entry.part[p][lane] = floats ? ((const float *)from)[p] : ((const real *)from)[p];
        }
        AT(to, i, j) = entry;
    }
}

// Fill a grid from the rows of each member that start at `first_row`.
static void load(Grid to, const Stack *stack, Group group, Index first_row) {
    if (holds_floats(stack))
        load_as(true, to, stack, group, first_row);
    else
        load_as(false, to, stack, group, first_row);
}

// Write one lane of a grid's row i.
INLINE void store_row(char *to, Index step, bool floats, Grid from, Index i, int lane) {
    for (Index j = 0; j < from.columns; j++, to += step)
        FOR_UNROLLED (p, PARTS) {
            real part = ((const real *)&AT(from, i, j).part[p])[lane];
            if (floats)
                ((float *)to)[p] = (float)part;
            else
                ((real *)to)[p] = part;
        }
}

static void store(const Stack *stack, Group group, Index first_row, Grid from) {
    for (int lane = 0; lane < group.count; lane++)
        for (Index i = 0; i < from.rows; i++)
            store_row(address(stack, group, lane, first_row + i, 0), stack->column_step, IS_SINGLE,
                      from, i, lane);
}

// Write row i of the grid to column places[i] of each member.
static void store_as_columns(const Stack *stack, Group group, Grid from, const mask *places) {
    for (int lane = 0; lane < group.count; lane++)
        for (Index i = 0; i < from.rows; i++) {
            char *to = address(stack, group, lane, 0, (Index)places[i][lane]);
            if (holds_floats(stack))
                store_row(to, stack->row_step, true, from, i, lane);
            else
                store_row(to, stack->row_step, false, from, i, lane);
        }
}

// Values and the like are exchanged as one row of doubles for each member.
INLINE double *number(const Stack *stack, Group group, int lane, Index position) {
    return (double *)address(stack, group, lane, 0, position);
}

static void store_values(const Stack *stack, Group group, const vector *values, vector scale,
                         const mask *places) {
    for (int lane = 0; lane < group.count; lane++)
        for (Index i = 0; i < stack->columns; i++)
            *number(stack, group, lane, (Index)places[i][lane]) =
                (double)values[i][lane] * scale[lane];
}

// A task takes a range of groups, so that it claims its memory once.
typedef struct {
    const Call *call;
    Index size, tasks;
} GroupJob;

static Status for_groups(const Call *call, Index size, Task *task) {
    Index tasks = least(pieces(size, LANES), 16 * call->team.threads);
    return share_out(&call->team, tasks, task, &(GroupJob){call, size, tasks});
}

#define FOR_GROUPS(job, task, group)                         \
    for (Group group = group_at(job, task_start(job, task)); \
         group.first < task_start(job, task + 1); group = group_at(job, group.first + LANES))

INLINE Index task_start(const GroupJob *job, Index task) {
    return pieces(job->size, LANES) * task / job->tasks * LANES;
}

INLINE Group group_at(const GroupJob *job, Index first) {
    return (Group){first, least(LANES, job->size - first)};
}
