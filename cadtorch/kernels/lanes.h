/* What the kernels share: a real type, and vectors of it as wide as the processor's.
 *
 * Each kernel is built twice, with -DREAL=float and with -DREAL=double.
 */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

/* Memory for vectors. The C libraries of Windows have no aligned_alloc. */
#if defined(_WIN32)
#include <malloc.h>
#define ALLOCATE(bytes) _aligned_malloc(bytes, VECTOR_BYTES)
#define RELEASE _aligned_free
#else
#define ALLOCATE(bytes) aligned_alloc(VECTOR_BYTES, bytes)
#define RELEASE free
#endif

/* X86(max, a, b) is the processor's own instruction of that name, on vectors of either real type. */
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#define X86(name, ...) ON_VECTORS(_mm512_##name, __m512, __VA_ARGS__)
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#define X86(name, ...) ON_VECTORS(_mm256_##name, __m256, __VA_ARGS__)
#elif defined(__SSE2__)
#define VECTOR_BYTES 16
#define X86(name, ...) ON_VECTORS(_mm_##name, __m128, __VA_ARGS__)
#else
#define VECTOR_BYTES 16
#endif
#define ON_VECTORS(name, type, ...) \
    (SINGLE ? (vector)name##_ps(CAST(type, __VA_ARGS__)) : (vector)name##_pd(CAST(type##d, __VA_ARGS__)))
#define CAST(type, a, ...) (type)(a) __VA_OPT__(, (type)(__VA_ARGS__))

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

typedef REAL real;
typedef real vector __attribute__((vector_size(VECTOR_BYTES)));
typedef real unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));
typedef __typeof__((vector){0} < (vector){0}) mask; /* also integers as wide as a real */
enum { LANES = VECTOR_BYTES / sizeof(real), SINGLE = sizeof(real) == 4 };

/* What a kernel returns. */
enum { DONE = 0, OUT_OF_MEMORY = 1 };

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t parts(int64_t count, int64_t size) { return (count + size - 1) / size; }
INLINE vector all(real value) { return value - (vector){0}; }
INLINE vector load(const real *from) { return *(const unaligned *)from; }
INLINE void store(real *to, vector values) { *(unaligned *)to = values; }

INLINE real sum_of_lanes(vector values) {
    UNROLLED for (int half = LANES / 2; half > 0; half /= 2) {
        vector upper = values;
        UNROLLED for (int lane = 0; lane < LANES; lane++) upper[lane] = values[lane ^ half];
        values += upper;
    }
    return values[0];
}

/* With zeros in the first `count` lanes, which an earlier vector has covered. */
INLINE vector after(vector values, int64_t count) {
    vector lanes;
    UNROLLED for (int lane = 0; lane < LANES; lane++) lanes[lane] = lane;
    return (vector)((mask)values & (lanes >= all(count)));
}

INLINE vector choose(mask test, vector then, vector otherwise) {
#if VECTOR_BYTES == 32
    return SINGLE ? (vector)_mm256_blendv_ps((__m256)otherwise, (__m256)then, (__m256)test)
                  : (vector)_mm256_blendv_pd((__m256d)otherwise, (__m256d)then, (__m256d)test);
#else
    return (vector)(((mask)then & test) | ((mask)otherwise & ~test));
#endif
}

/* A NaN in x stays. */
#ifdef X86
INLINE vector at_least(vector x, vector low) { return X86(max, low, x); }
INLINE vector at_most(vector x, vector high) { return X86(min, high, x); }
#else
INLINE vector at_least(vector x, vector low) { return choose(x < low, low, x); }
INLINE vector at_most(vector x, vector high) { return choose(x > high, high, x); }
#endif
