/* What the kernels share: a real type, and vectors of it as wide as the processor's.
 *
 * Each kernel is built twice, with -DREAL=float and with -DREAL=double.
 */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#include <immintrin.h>
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

typedef REAL real;
typedef real vector __attribute__((vector_size(VECTOR_BYTES)));
enum { LANES = VECTOR_BYTES / sizeof(real) };

/* What a kernel returns. */
enum { DONE = 0, OUT_OF_MEMORY = 1 };

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static inline vector all(real value) { return value - (vector){0}; }

static inline real sum_of_lanes(vector values) {
    real sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += values[lane];
    return sum;
}

/* The next vector of a row that has `left` numbers left. Lanes past its end are read as 0, and are not written. */
#if VECTOR_BYTES == 64
static inline __mmask16 first_words(int64_t left) {
    return left >= LANES ? 0xffff : (1 << (left * sizeof(real) / 4)) - 1;
}
static inline vector load(const real *from, int64_t left) { return (vector)_mm512_maskz_loadu_ps(first_words(left), from); }
static inline void store(real *to, vector values, int64_t left) { _mm512_mask_storeu_ps(to, first_words(left), (__m512)values); }
#else
typedef real unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));

static __attribute__((noinline, cold)) vector load_last(const real *from, int64_t left) {
    vector values = {0};
    memcpy(&values, from, left * sizeof(real));
    return values;
}
static __attribute__((noinline, cold)) void store_last(real *to, vector values, int64_t left) {
    memcpy(to, &values, left * sizeof(real));
}
static inline vector load(const real *from, int64_t left) {
    return left >= LANES ? *(const unaligned *)from : load_last(from, left);
}
static inline void store(real *to, vector values, int64_t left) {
    if (left >= LANES) *(unaligned *)to = values;
    else store_last(to, values, left);
}
#endif
