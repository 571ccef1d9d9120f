/* Loads, stores and elementary functions on whole vectors, for the element-wise loops. */
#include "lanes.h"

typedef __typeof__((vector){0} < (vector){0}) mask; /* also integers as wide as a real */

enum { SINGLE = sizeof(real) == 4 };
enum { FRACTION_BITS = SINGLE ? 23 : 52, BIAS = SINGLE ? 127 : 1023 };
enum { EXP_TERMS = SINGLE ? 7 : 13, LOG_TERMS = SINGLE ? 5 : 11 }; /* enough for the precision */

/* ln 2 in two parts. A whole number times the first is exact. */
#define LN2_HIGH ((real)0.693359375)
#define LN2_LOW ((real)-2.1219444005469058277e-4)
#define INLINE static inline __attribute__((always_inline))

/* A tensor, with its strides over scenes, APs and the written-out axis. Its devices are adjacent. */
typedef struct { int64_t address, scene, ap, index; } array;

INLINE real *start(array tensor, int64_t scene, int64_t ap, int64_t index) {
    return (real *)(intptr_t)tensor.address + scene * tensor.scene + ap * tensor.ap + index * tensor.index;
}

INLINE vector choose(mask test, vector then, vector otherwise) {
    return (vector)(((mask)then & test) | ((mask)otherwise & ~test));
}

INLINE vector truth(mask test) { return (vector)((mask)all(1) & test); }

/* With zeros in the lanes past the end of the devices. */
INLINE vector used(vector values, int64_t left) {
    vector lanes;
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = lane;
    return choose(lanes < all(left), values, all(0));
}

static vector total(vector values) { return all(sum_of_lanes(values)); }

INLINE vector vector_sqrt(vector x) {
#if VECTOR_BYTES == 64
    return SINGLE ? (vector)_mm512_sqrt_ps((__m512)x) : (vector)_mm512_sqrt_pd((__m512d)x);
#else
    for (int lane = 0; lane < LANES; lane++) x[lane] = SINGLE ? sqrtf(x[lane]) : sqrt(x[lane]);
    return x;
#endif
}

/* Adding this rounds to a whole number, which then stands in the lowest bits. */
INLINE vector rounder(void) { return all(1.5 * ((int64_t)1 << FRACTION_BITS)); }

/* exp(x) = 2^k exp(r), with |r| <= ln(2) / 2 and Taylor's series for exp(r). Denormal results are 0. */
INLINE vector vector_exp(vector x) {
    vector shifted = x * (real)M_LOG2E + rounder(), k = shifted - rounder();
    vector r = x - k * LN2_HIGH - k * LN2_LOW, series = all(1);
#pragma GCC unroll 16
    for (int n = EXP_TERMS; n > 0; n--) series = series * (r * (real)(1.0 / n)) + 1;
    vector result = (vector)((mask)series + ((mask)shifted << FRACTION_BITS));
    result = choose(x < (real)((2 - BIAS) * M_LN2), all(0), result);
    result = choose(x > (real)((BIAS + 1) * M_LN2 - 1e-5), all(INFINITY), result);
    return choose(x == x, result, x);
}

/* ln(2^k m) = k ln 2 + 2 atanh((m - 1) / (m + 1)), with m within a factor sqrt(2) of 1. */
INLINE vector vector_log(vector x) {
    vector denormal = truth(x < (real)(SINGLE ? FLT_MIN : DBL_MIN));
    mask bits = (mask)(x + x * denormal * (real)((int64_t)1 << FRACTION_BITS));
    mask exponent = (bits - (mask)all(M_SQRT1_2)) >> FRACTION_BITS;
    vector m = (vector)(bits - (exponent << FRACTION_BITS));
    vector k = (vector)((mask)rounder() + exponent) - rounder() - denormal * (real)FRACTION_BITS;
    vector s = (m - 1) / (m + 1), series = all(0);
#pragma GCC unroll 16
    for (int n = LOG_TERMS - 1; n >= 0; n--) series = series * (s * s) + (real)(2.0 / (2 * n + 1));
    vector result = k * LN2_HIGH + (k * LN2_LOW + s * series);
    result = choose(x > 0, result, choose(x == 0, all(-INFINITY), all(NAN)));
    return choose(x == INFINITY, x, result);
}

/* The second term gives back what rounding took from 1 + x. */
INLINE vector vector_log1p(vector x) {
    vector rounded = 1 + x, lost = (x - (rounded - 1)) / rounded;
    return vector_log(rounded) + choose(lost == lost, lost, all(0));
}

INLINE vector vector_sigmoid(vector x) { return 1 / (1 + vector_exp(-x)); }
