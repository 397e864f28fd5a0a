// Singular value thresholding of small tall matrices, and its derivative, from their spectra.
// `direct/shrinker.py` derives the formulas, and has the same names. With the option set, the
// threshold is hard.
#pragma once

#include "groups.h"
#include "lane_products.h"

// The operands that both kernels start with.
enum { MATRIX, VECTORS, VALUES, TAU };

// What the formulas need of one value s, worked out in double precision. c is max(s, τ).
typedef struct {
    vector excess, distance, value, loss, inverse;  // c − τ, |s − τ|, s, τ/c and 1/c
    vector gain;
} Terms;

// Return k, the largest rank in the group, or 1 if that is more.
static Index find_terms(Terms *terms, const Call *call, Group group) {
    const Stack *operands = call->operands;
    Index k = 1;
    for (int lane = 0; lane < LANES; lane++) {
        // Only dropped values can make a denominator vanish, and their numerators are zero.
        double tau = *number(&operands[TAU], group, lane, 0), guard = DBL_EPSILON * tau;
        for (Index i = 0; i < operands[VALUES].columns; i++) {
            double s = *number(&operands[VALUES], group, lane, i), c = s > tau ? s : tau;
            terms[i].excess[lane] = (real)(c - tau);
            terms[i].distance[lane] = (real)(fabs(s - tau) + guard);
            terms[i].value[lane] = (real)(s + guard);
            terms[i].loss[lane] = (real)(tau / c);
            terms[i].inverse[lane] = (real)(1 / c);
            terms[i].gain[lane] = (real)(call->option ? s > tau : (c - tau) / c);
            k = most(k, s > tau ? i + 1 : 0);
        }
    }
    return k;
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

static Status shrink_groups(const void *argument, Index task) {
    const GroupJob *job = argument;
    const Stack *operands = job->call->operands, *result = &operands[TAU + 1];
    Index m = result->rows, n = result->columns;
    Scratch scratch = {0};
    Grid v = claim_grid(&scratch, n, n), p = claim_grid(&scratch, n, n),
         spare = claim_grid(&scratch, n, n);
    Grid band = claim_grid(&scratch, BAND_ROWS, n), out = claim_grid(&scratch, BAND_ROWS, n);
    Terms *terms = claim(&scratch, n * (Index)sizeof(Terms));
    if (scratch.has_failed) return release(&scratch);

    FOR_GROUPS (job, task, group) {
        Grid leading = corner(v, n, find_terms(terms, job->call, group));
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

// ∂τ, from the first k rows of H.
static vector slope(Grid h, const Terms *terms) {
    vector sum = splat(0);
    for (Index i = 0; i < h.rows; i++)
        sum -= choose(above(terms[i].excess, splat(0)), AT(h, i, i).RE * terms[i].inverse / 2,
                      splat(0));
    return sum;
}

// D ∘ H on the first k rows, with the k×k corner halved since its mirror image adds to it.
static void apply_divided_differences(Grid h, const Terms *terms, bool is_hard) {
    FOR_ENTRIES (h, i, j) {
        Terms a = terms[i], b = terms[j];
        vector w = is_hard ? modulus(a.gain - b.gain) : a.excess + b.excess;
        vector ratio = (is_hard ? splat(1) : a.loss * b.inverse) * (real)(j < h.rows ? 0.5 : 1);
        AT(h, i, j) =
            scaled(AT(h, i, j), w / (a.distance + b.distance) * ratio / (a.value + b.value));
    }
}

// Where τ follows σ₁, its gradient joins that halved corner.
static void add_leads(Grid h, const Stack *leads, Group group, vector of_tau) {
    for (Index i = 0; leads->data && i < h.rows; i++) {
        vector lead = splat(0);
        for (int lane = 0; lane < LANES; lane++) lead[lane] = (real)*number(leads, group, lane, i);
        AT(h, i, i).RE += lead * of_tau / 2;
    }
}

static Status shrink_gradient_of_groups(const void *argument, Index task) {
    const GroupJob *job = argument;
    const Stack *operands = job->call->operands;
    const Stack *upstream = &operands[TAU + 1], *of_a = &operands[TAU + 2],
                *of_tau = &operands[TAU + 3];
    Index m = upstream->rows, n = upstream->columns;
    Scratch scratch = {0};
    Grid v = claim_grid(&scratch, n, n), w = claim_grid(&scratch, n, n);
    Grid p = claim_grid(&scratch, n, n), spare = claim_grid(&scratch, n, n);
    Grid band = claim_grid(&scratch, BAND_ROWS, n), other_band = claim_grid(&scratch, BAND_ROWS, n);
    Terms *terms = claim(&scratch, n * (Index)sizeof(Terms));
    if (scratch.has_failed) return release(&scratch);

    FOR_GROUPS (job, task, group) {
        Index k = find_terms(terms, job->call, group);
        load(v, &operands[VECTORS], group, 0);
        for (Index top = 0; top < m; top += BAND_ROWS) {
            Grid a = loaded_band(band, &operands[MATRIX], group, top);
            Grid g = loaded_band(other_band, upstream, group, top);
            multiply(w, turned(a), g, CONJUGATE_LEFT | (top ? ADD : PLAIN));
        }
        // H = Vᴴ(AᴴG + GᴴA)V
        Grid leading = corner(v, n, k), h = corner(p, k, n), z = corner(spare, k, n);
        add_adjoint(w);
        multiply(z, turned(leading), w, CONJUGATE_LEFT);
        multiply(h, z, v, PLAIN);
        vector slopes = job->call->option ? splat(0) : slope(h, terms);
        for (int lane = 0; lane < group.count; lane++)
            *number(of_tau, group, lane, 0) = slopes[lane];
        if (!of_a->data) continue;

        // W = V (D ∘ H) Vᴴ is the leading vectors times Z, plus the adjoint of that.
        apply_divided_differences(h, terms, job->call->option);
        add_leads(h, &operands[TAU + 4], group, slopes);
        multiply(turned(z), v, turned(h), CONJUGATE_LEFT);
        multiply(w, leading, z, PLAIN);
        add_adjoint(w);
        // ∂A = G P + A W
        form_projector(p, leading, terms, spare);
        for (Index top = 0; top < m; top += BAND_ROWS) {
            Grid out = corner(other_band, least(BAND_ROWS, m - top), n);
            multiply(out, loaded_band(band, upstream, group, top), p, PLAIN);
            multiply(out, loaded_band(band, &operands[MATRIX], group, top), w, ADD);
            store(of_a, group, top, out);
        }
    }
    return release(&scratch);
}

static Status shrink(const Call *call) {
    return for_groups(call, call->operands[MATRIX].size, shrink_groups);
}

static Status shrink_gradient(const Call *call) {
    return for_groups(call, call->operands[MATRIX].size, shrink_gradient_of_groups);
}
