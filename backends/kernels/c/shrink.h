// The map A V diag(g) Vᴴ of small tall matrices, and the derivative of thresholding, with the
// option set for a hard threshold. `_dense/derivative.py` derives the formulas, and has the same
// names.
#pragma once

#include "groups.h"
#include "lane_products.h"

// The operands of the derivative. The map has the first three, and then its result.
enum { MATRIX, VECTORS, GAINS, VALUES, TAU, NORM, UPSTREAM, SLOPES, OF_A, OF_TAU };

typedef struct {
    vector gain, value, excess, shortfall;  // g, s, max(s − τ, 0) and max(τ − s, 0)
} Terms;

static vector gathered(const Stack *column, Group group, Index row) {
    vector numbers = splat(0);
    for (int lane = 0; lane < LANES; lane++)
        numbers[lane] = *(const real *)address(column, group, lane, row, 0);
    return numbers;
}

// Return k, beyond which all gains of the group are zero, or 1 if that is more.
static Index find_gains(Terms *terms, const Stack *gains, Group group) {
    Index k = 1;
    for (Index i = 0; i < gains->rows; i++) {
        terms[i].gain = gathered(gains, group, i);
        k = any((mask)(terms[i].gain != 0)) ? i + 1 : k;
    }
    return k;
}

static void find_values(Terms *terms, const Stack *operands, Group group) {
    vector tau = gathered(&operands[TAU], group, 0), zero = splat(0);
    for (Index i = 0; i < operands[VALUES].rows; i++) {
        vector s = gathered(&operands[VALUES], group, i);
        terms[i] = (Terms){terms[i].gain, s, larger(s - tau, zero), larger(tau - s, zero)};
    }
}

// P = V diag(g) Vᴴ, from the k leading columns of V.
static void form_projector(Grid p, Grid leading, const Terms *terms, Grid spare) {
    Grid gained = corner(spare, leading.rows, leading.columns);
    FOR_ENTRIES (gained, i, j)
        AT(gained, i, j) = scaled(conjugate(AT(leading, i, j)), terms[j].gain);
    multiply(p, leading, turned(gained), LOWER);
    mirror(p);
}

static Grid loaded_band(Grid band, const Stack *stack, Group group, Index top) {
    band.rows = least(BAND_ROWS, stack->rows - top);
    load(band, stack, group, top);
    return band;
}

static Status map_groups(const void *argument, Index task) {
    const GroupJob *job = argument;
    const Stack *operands = job->call->operands, *result = &operands[GAINS + 1];
    Index m = result->rows, n = result->columns;
    Scratch scratch = {0};
    Grid v = claim_grid(&scratch, n, n), p = claim_grid(&scratch, n, n),
         spare = claim_grid(&scratch, n, n);
    Grid band = claim_grid(&scratch, BAND_ROWS, n), out = claim_grid(&scratch, BAND_ROWS, n);
    Terms *terms = claim(&scratch, n * (Index)sizeof(Terms));
    if (scratch.has_failed) return release(&scratch);

    FOR_GROUPS (job, task, group) {
        Grid leading = corner(v, n, find_gains(terms, &operands[GAINS], group));
        load(leading, &operands[VECTORS], group, 0);
        form_projector(p, leading, terms, spare);
        for (Index top = 0; top < m; top += BAND_ROWS) {
            Grid a = loaded_band(band, &operands[MATRIX], group, top);
            multiply(corner(out, a.rows, n), a, p, PLAIN);
            store(result, group, top, corner(out, a.rows, n));
        }
    }
    return release(&scratch);
}

// A sum of values vanishes only beside a zero gain, or a zero slope.
#define GUARD (TINY * EPS)

// ∂τ, from the first k rows of H.
static vector slope(Grid h, const Terms *terms) {
    vector sum = splat(0);
    for (Index i = 0; i < h.rows; i++)
        sum -= choose(above(terms[i].excess, splat(0)), AT(h, i, i).RE / terms[i].value, splat(0));
    return sum / 2 + 0 * terms[0].value;
}

// D ∘ H on the first k rows, with the kept columns halved since their mirror image adds to them.
static void apply_divided_differences(Grid h, const Terms *terms) {
    FOR_ENTRIES (h, i, j) {
        Terms a = terms[i], b = terms[j];
        vector share = choose(above(b.excess, splat(0)), splat(0.5), splat(1));
        vector sums = (a.excess + b.shortfall) * (a.value + b.value) + GUARD;
        AT(h, i, j) = scaled(AT(h, i, j), share * a.gain * (1 - b.gain) / sums);
    }
}

// Return a band of A over σ₁, which keeps all products in range. Each factor is σ₁^−½.
static Grid unit_band(Grid band, const Stack *a, Group group, Index top, vector factor) {
    band = loaded_band(band, a, group, top);
    FOR_ENTRIES (band, i, j) AT(band, i, j) = scaled(scaled(AT(band, i, j), factor), factor);
    return band;
}

static Status shrink_gradient_of_groups(const void *argument, Index task) {
    const GroupJob *job = argument;
    const Stack *operands = job->call->operands;
    const Stack *norm = &operands[NORM], *upstream = &operands[UPSTREAM];
    const Stack *slopes = &operands[SLOPES], *of_a = &operands[OF_A], *of_tau = &operands[OF_TAU];
    Index m = upstream->rows, n = upstream->columns;
    Scratch scratch = {0};
    Grid v = claim_grid(&scratch, n, n), w = claim_grid(&scratch, n, n);
    Grid p = claim_grid(&scratch, n, n), spare = claim_grid(&scratch, n, n);
    Grid band = claim_grid(&scratch, BAND_ROWS, n), other_band = claim_grid(&scratch, BAND_ROWS, n);
    Terms *terms = claim(&scratch, n * (Index)sizeof(Terms));
    if (scratch.has_failed) return release(&scratch);

    FOR_GROUPS (job, task, group) {
        Index k = find_gains(terms, &operands[GAINS], group);
        find_values(terms, operands, group);
        load(v, &operands[VECTORS], group, 0);
        vector factor = splat(0);
        for (int lane = 0; lane < LANES; lane++)
            factor[lane] = (real)(1 / sqrt(*number(norm, group, lane, 0)));
        for (Index top = 0; top < m; top += BAND_ROWS) {
            Grid a = unit_band(band, &operands[MATRIX], group, top, factor);
            Grid g = loaded_band(other_band, upstream, group, top);
            multiply(w, turned(a), g, CONJUGATE_LEFT | (top ? ADD : PLAIN));
        }
        // H = Vᴴ(AᴴG + GᴴA)V
        Grid leading = corner(v, n, k), h = corner(p, k, n), z = corner(spare, k, n);
        add_adjoint(w);
        multiply(z, turned(leading), w, CONJUGATE_LEFT);
        multiply(h, z, v, PLAIN);
        vector lowering = job->call->option ? splat(0) : slope(h, terms);
        for (int lane = 0; lane < group.count; lane++)
            *(real *)address(of_tau, group, lane, 0, 0) = lowering[lane];
        if (!of_a->data) continue;

        // W = V (D ∘ H) Vᴴ is the leading vectors times Z, plus the adjoint of that.
        apply_divided_differences(h, terms);
        for (Index i = 0; slopes->data && i < k; i++)
            AT(h, i, i).RE += gathered(slopes, group, i) * lowering / (2 * terms[i].value + GUARD);
        multiply(turned(z), v, turned(h), CONJUGATE_LEFT);
        multiply(w, leading, z, PLAIN);
        add_adjoint(w);
        // ∂A = G P + A W
        form_projector(p, leading, terms, spare);
        for (Index top = 0; top < m; top += BAND_ROWS) {
            Grid out = corner(other_band, least(BAND_ROWS, m - top), n);
            multiply(out, loaded_band(band, upstream, group, top), p, PLAIN);
            multiply(out, unit_band(band, &operands[MATRIX], group, top, factor), w, ADD);
            store(of_a, group, top, out);
        }
    }
    return release(&scratch);
}

static Status map(const Call *call) {
    return for_groups(call, call->operands[MATRIX].size, map_groups);
}

static Status shrink_gradient(const Call *call) {
    return for_groups(call, call->operands[MATRIX].size, shrink_gradient_of_groups);
}
