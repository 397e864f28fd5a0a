// A variant's scalars and vectors. GCC and Clang lower these to SSE2, AVX2, AVX-512 or NEON.
#pragma once

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "call.h"

#if IS_SINGLE
typedef float real;
typedef int32_t real_bits;
#define EPS FLT_EPSILON
#define TINY (FLT_MIN / FLT_EPSILON)  // under this, underflow costs precision
#define SQRT sqrtf
#else
typedef double real;
typedef int64_t real_bits;
#define EPS DBL_EPSILON
#define TINY (DBL_MIN / DBL_EPSILON)
#define SQRT sqrt
#endif

typedef real vector __attribute__((vector_size(VECTOR_BYTES)));
typedef real_bits mask __attribute__((vector_size(VECTOR_BYTES)));

enum { LANES = VECTOR_BYTES / sizeof(real), PARTS = IS_COMPLEX ? 2 : 1 };

// With its sizes known, a tile unrolls and its sums stay in registers.
#define INLINE static inline __attribute__((always_inline))
#define FOR_UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

// Running totals take at most this many terms, as in `summation.py`.
enum { RUNNING_TERMS = 128 };

INLINE vector splat(real x) { return x - (vector){0}; }
INLINE mask above(vector a, vector b) { return (mask)(a > b); }
INLINE vector choose(mask m, vector a, vector b) {
    return (vector)(((mask)a & m) | ((mask)b & ~m));
}
INLINE vector larger(vector a, vector b) { return choose(above(a, b), a, b); }
INLINE vector modulus(vector x) { return (vector)((mask)x & ~(mask)splat(-0.0f)); }

// x, with its sign turned where that of `sign` is negative.
INLINE vector signed_as(vector x, vector sign) {
    return (vector)((mask)x ^ ((mask)sign & (mask)splat(-0.0f)));
}

INLINE vector root(vector x) {
    FOR_UNROLLED (lane, LANES) x[lane] = SQRT(x[lane]);
    return x;
}

INLINE bool any(mask m) {
    real_bits found = 0;
    FOR_UNROLLED (lane, LANES) found |= m[lane];
    return found != 0;
}

// i·x, for a vector of complex numbers with their parts side by side.
INLINE vector times_i(vector x) {
    vector turned = x;
    FOR_UNROLLED (lane, LANES) turned[lane] = lane % 2 ? x[lane ^ 1] : -x[lane ^ 1];
    return turned;
}

// Single-precision stacks may be worked on in double.
INLINE bool holds_floats(const Stack *stack) {
    return IS_SINGLE || stack->scalar_bytes == sizeof(float);
}

// Memory that is given back all at once. Check `has_failed` after the last claim.
// Each claim begins with a link to the one before it, so there is no limit to their number.
typedef struct {
    void **last;
    bool has_failed;
} Scratch;

static void *claim(Scratch *scratch, Index bytes) {
    // The link takes a whole cache line, which keeps the rest aligned.
    enum { CACHE_LINE = 64 };
    void *memory = NULL;
    if (posix_memalign(&memory, CACHE_LINE, CACHE_LINE + (size_t)most(bytes, 1)) != 0) {
        scratch->has_failed = true;
        return NULL;
    }
    *(void **)memory = scratch->last;
    scratch->last = memory;
    return (char *)memory + CACHE_LINE;
}

static vector *claim_vectors(Scratch *scratch, Index count) {
    return claim(scratch, count * VECTOR_BYTES);
}

static Status release(Scratch *scratch) {
    while (scratch->last) {
        void **link = scratch->last;
        scratch->last = *link;
        free(link);
    }
    return scratch->has_failed ? NO_MEMORY : DONE;
}
