// The eigenpairs of small Hermitian matrices G, in descending order, and the check that
// `factorisations.py` makes of any eigensolver. With the option set, G is AᴴA for the given A.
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

typedef struct {
    Grid probe, mixed, work, defect;
} Check;

// ‖(GV − VΛ)X‖² and ‖(VᴴV − I)X‖², for the probe X and the columns V.
static void measure(Check check, Grid g, Grid v, const vector *values, vector *residual,
                    vector *loss) {
    multiply(check.mixed, v, check.probe, PLAIN);
    FOR_ENTRIES (check.work, i, j) AT(check.work, i, j) = scaled(AT(check.probe, i, j), -values[i]);
    multiply(check.defect, v, check.work, PLAIN);
    multiply(check.defect, g, check.mixed, ADD);
    *residual = squared_norm(check.defect);
    FOR_ENTRIES (check.defect, i, j) AT(check.defect, i, j) = negated(AT(check.probe, i, j));
    multiply(check.defect, turned(v), check.mixed, CONJUGATE_LEFT | ADD);
    *loss = squared_norm(check.defect);
}

static Status eigh_of_groups(const void *argument, Index task) {
    const GroupJob *job = argument;
    const Stack *operands = job->call->operands, *probe = &operands[0], *given = &operands[1];
    Index n = given->columns;
    Scratch scratch = {0};
    Grid g = claim_grid(&scratch, n, n), vectors = claim_grid(&scratch, n, n);
    Grid band = claim_grid(&scratch, BAND_ROWS, n);
    Tridiagonal t = claim_tridiagonal(&scratch, n);
    Check check = {claim_grid(&scratch, n, probe->columns), claim_grid(&scratch, n, probe->columns),
                   claim_grid(&scratch, n, probe->columns),
                   claim_grid(&scratch, n, probe->columns)};
    mask *places = claim(&scratch, n * VECTOR_BYTES);
    if (scratch.has_failed) return release(&scratch);

    load(check.probe, probe, (Group){0, 1}, 0);
    FOR_GROUPS (job, task, group) {
        if (job->call->option)
            form_gram(g, given, group, band);
        else
            load(g, given, group, 0);
        mirror(g);
        vector scale = normalise(g), residual, loss;
        FOR_ENTRIES (g, i, j) AT(t.reflectors, i, j) = conjugate(AT(g, i, j));
        tridiagonalise(t);
        diagonalise(t, vectors);
        transform_back(t, vectors);
        measure(check, g, turned(vectors), t.diagonal, &residual, &loss);

        find_places(places, t.diagonal, n);
        store_values(&operands[2], group, t.diagonal, scale, places);
        store_as_columns(&operands[3], group, vectors, places);
        for (int lane = 0; lane < group.count; lane++) {
            *number(&operands[4], group, lane, 0) =
                (double)residual[lane] * scale[lane] * scale[lane];
            *number(&operands[4], group, lane, 1) = loss[lane];
        }
    }
    return release(&scratch);
}

static Status eigh(const Call *call) {
    const Stack *given = &call->operands[1];
    if (!call->option && given->rows != given->columns) return MISFIT;
    return for_groups(call, given->size, eigh_of_groups);
}
