/* The widest vectors of the processor. The C files are built twice, with -DREAL=float and with -DREAL=double. */
#include <stdint.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

typedef REAL real;
typedef real vector __attribute__((vector_size(VECTOR_BYTES)));
enum { LANES = VECTOR_BYTES / sizeof(real) };

/* What a function returns. */
enum { DONE = 0, OUT_OF_MEMORY = 1 };

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
