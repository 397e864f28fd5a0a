// The eigenpairs of small Hermitian matrices G, in descending order, and the check that
// `factorisations.py` makes of any eigensolver. With the option set, G is AᴴA for the given A.
// The first operand only says in which precision to work.
#pragma once

#include "groups.h"
#include "lane_products.h"
#include "ql.h"

static void form_gram(Grid gram, const Stack *a, Group group, Grid band) {
    for (Index top = 0; top < a->rows; top += BAND_ROWS) {
        Grid rows = corner(band, least(BAND_ROWS, a->rows - top), a->columns);
        load(rows, a, group, top);
        multiply(gram, turned(rows), rows, CONJUGATE_LEFT | LOWER | (top ? ADD : PLAIN));
    }
}

// The defect of `eigenpairs` in factorisations.py. The two columns of `work` are scratch.
static vector defect_of(Grid g, Grid v, const vector *values, Grid work) {
    Grid mixed = corner(work, g.rows, 1), image = mixed;
    image.at += work.column_step;
    vector top = splat(TINY), sum = splat(0);
    for (Index i = 0; i < g.rows; i++) top = larger(values[i], top);
    for (Index i = 0; i < g.rows; i++) {
        AT(mixed, i, 0) = from_real(splat(0));
        for (Index j = 0; j < g.rows; j++) AT(mixed, i, 0) = plus(AT(mixed, i, 0), AT(v, i, j));
        AT(image, i, 0) = scaled(AT(mixed, i, 0), top);
    }
    multiply(image, g, mixed, ADD);
    multiply(mixed, turned(v), image, CONJUGATE_LEFT);
    for (Index i = 0; i < g.rows; i++)
        sum += squared(scaled(plus(AT(mixed, i, 0), from_real(-values[i] - top)), 1 / top));
    return root(sum);
}

static Status eigh_of_groups(const void *argument, Index task) {
    const GroupJob *job = argument;
    const Stack *operands = job->call->operands, *given = &operands[1];
    Index n = given->columns;
    Scratch scratch = {0};
    Grid g = claim_grid(&scratch, n, n), vectors = claim_grid(&scratch, n, n);
    Grid band = claim_grid(&scratch, BAND_ROWS, n);
    Tridiagonal t = claim_tridiagonal(&scratch, n);
    Grid work = claim_grid(&scratch, n, 2);
    mask *places = claim(&scratch, n * VECTOR_BYTES);
    if (scratch.has_failed) return release(&scratch);

    FOR_GROUPS (job, task, group) {
        if (job->call->option)
            form_gram(g, given, group, band);
        else
            load(g, given, group, 0);
        mirror(g);
        vector scale = normalise(g);
        FOR_ENTRIES (g, i, j) AT(t.reflectors, i, j) = conjugate(AT(g, i, j));
        tridiagonalise(t);
        diagonalise(t, vectors);
        transform_back(t, vectors);
        vector defect = defect_of(g, turned(vectors), t.diagonal, work);

        find_places(places, t.diagonal, n);
        // The defect follows the values, and a NaN in it marks them too.
        Stack values = operands[2];
        values.columns = n;
        store_values(&values, group, t.diagonal, scale + 0 * defect, places);
        store_as_columns(&operands[3], group, vectors, places);
        for (int lane = 0; lane < group.count; lane++)
            *number(&operands[2], group, lane, n) = defect[lane];
    }
    return release(&scratch);
}

static Status eigh(const Call *call) {
    const Stack *given = &call->operands[1];
    if (!call->option && given->rows != given->columns) return MISFIT;
    if (call->operands[2].columns != given->columns + 1) return MISFIT;
    return for_groups(call, given->size, eigh_of_groups);
}
