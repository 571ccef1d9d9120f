/* Elementary functions on whole vectors. */

enum { FRACTION_BITS = SINGLE ? 23 : 52, BIAS = SINGLE ? 127 : 1023 };
enum { EXP_TERMS = SINGLE ? 7 : 13, LOG_TERMS = SINGLE ? 5 : 11 }; /* enough for the precision */

/* ln 2 in two parts. A whole number times the first is exact. */
#define LN2_HIGH ((real)0.693359375)
#define LN2_LOW ((real)-2.1219444005469058277e-4)
#define SMALLEST ((real)(SINGLE ? FLT_MIN : DBL_MIN))

/* Whether every lane passes the test. */
INLINE int holds(mask test) {
#if VECTOR_BYTES == 32
    return _mm256_movemask_ps((__m256)test) == 0xff;
#else
    int passed = 1;
    UNROLLED for (int lane = 0; lane < LANES; lane++) passed &= test[lane];
    return passed;
#endif
}

/* A NaN on either side stays. */
INLINE vector vector_maximum(vector a, vector b) { return choose(b == b, at_least(a, b), b); }

INLINE vector vector_sqrt(vector x) {
#ifdef X86
    return X86(sqrt, x);
#else
    for (int lane = 0; lane < LANES; lane++) x[lane] = SINGLE ? sqrtf(x[lane]) : sqrt(x[lane]);
    return x;
#endif
}

/* Adding this rounds to a whole number, which then stands in the lowest bits. */
INLINE vector rounder(void) { return all(1.5 * ((int64_t)1 << FRACTION_BITS)); }

/* exp(x) = 2^k exp(r), with |r| <= ln(2) / 2 and Taylor's series for exp(r). Denormal results are 0. */
INLINE vector vector_exp(vector x) {
    static const double FACTORIALS[] = {1, 1, 2, 6, 24, 120, 720, 5040, 40320, 362880, 3628800, 39916800, 479001600, 6227020800};
    const vector shifted = x * (real)M_LOG2E + rounder(), k = shifted - rounder(), r = x - k * LN2_HIGH - k * LN2_LOW;
    vector series = all(1 / FACTORIALS[EXP_TERMS]);
    UNROLLED for (int n = EXP_TERMS - 1; n >= 0; n--) series = series * r + (real)(1 / FACTORIALS[n]);
    const vector result = (vector)((mask)series + ((mask)shifted << FRACTION_BITS));
    const mask in_range = x <= (real)((BIAS + 1) * M_LN2 - 1e-5), vanishes = x < (real)((2 - BIAS) * M_LN2);
    return choose(in_range, (vector)((mask)result & ~vanishes), x + INFINITY);
}

/* ln(2^k m) = k ln 2 + 2 atanh((m - 1) / (m + 1)), with m within a factor sqrt(2) of 1. For normal numbers above 0. */
INLINE vector plain_log(vector x) {
    const mask exponent = ((mask)x - (mask)all(M_SQRT1_2)) >> FRACTION_BITS;
    const vector m = (vector)((mask)x - (exponent << FRACTION_BITS)), k = (vector)((mask)rounder() + exponent) - rounder();
    const vector s = (m - 1) / (m + 1), square = s * s;
    vector series = all(2.0 / (2 * LOG_TERMS - 1));
    UNROLLED for (int n = LOG_TERMS - 2; n >= 0; n--) series = series * square + (real)(2.0 / (2 * n + 1));
    return k * LN2_HIGH + (k * LN2_LOW + s * series);
}

static __attribute__((noinline, cold)) vector any_log(vector x) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = log(x[lane]);
    return x;
}

INLINE vector vector_log(vector x) {
    const mask is_plain = (x >= SMALLEST) & (x < INFINITY);
    return holds(is_plain) ? plain_log(x) : choose(is_plain, plain_log(x), any_log(x));
}

/* The second term gives back what rounding took from 1 + x. */
INLINE vector vector_log1p(vector x) {
    const vector rounded = 1 + x, lost = (x - (rounded - 1)) / rounded;
    return vector_log(rounded) + (vector)((mask)lost & (lost == lost));
}
