/* Many products of a small matrix with a wide one: a dense layer that has other weights at each AP.
 *
 * A block of the result stays in registers until it is whole. A block that would pass the end of a row moves back
 * over its neighbour, so there must be at least BLOCK_COLUMNS columns.
 */
#include "vectors.h"

enum { BLOCK_ROWS = 4, BLOCK_VECTORS = 3, BLOCK_COLUMNS = BLOCK_VECTORS * LANES };
#define EACH_ROW _Pragma("GCC unroll 4") for (int r = 0; r < BLOCK_ROWS; r++)
#define EACH_VECTOR _Pragma("GCC unroll 3") for (int v = 0; v < BLOCK_VECTORS; v++)

typedef real unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));

/* Without `volatile`, GCC loads a vector again for each of its uses. */
static inline vector load(const real *from) { return *(const volatile unaligned *)from; }

/* 0 in place of negative values. NaN stays NaN. */
static inline vector rectified(vector values) {
    const __typeof__(values < 0) is_negative = values < 0;
    return (vector)((__typeof__(is_negative))values & ~is_negative);
}

/* weights: [batch, outputs, inputs]. values: [batch, inputs, columns]. bias: [batch, outputs, 1 or columns]. */
int dense(const real *weights, const real *values, const real *bias, real *out, int64_t batch, int64_t outputs,
          int64_t inputs, int64_t columns, int64_t bias_columns, int64_t rectify, int64_t threads) {
#pragma omp parallel for collapse(2) num_threads(threads)
    for (int64_t each = 0; each < batch; each++)
        for (int64_t next = 0; next < columns; next += BLOCK_COLUMNS)
            for (int64_t top = 0; top < outputs; top += BLOCK_ROWS) {
                const int64_t left = least(next, columns - BLOCK_COLUMNS);
                int64_t rows[BLOCK_ROWS]; /* spare rows repeat the last one */
                EACH_ROW rows[r] = each * outputs + least(top + r, outputs - 1);

                vector sums[BLOCK_ROWS][BLOCK_VECTORS];
                EACH_ROW EACH_VECTOR {
                    const int64_t at = rows[r] * columns + left + v * LANES;
                    sums[r][v] = bias_columns == 1 ? (vector){0} + bias[rows[r]] : load(bias + at);
                }
                for (int64_t k = 0; k < inputs; k++) EACH_VECTOR {
                    const vector part = load(values + (each * inputs + k) * columns + left + v * LANES);
                    EACH_ROW sums[r][v] += weights[rows[r] * inputs + k] * part;
                }
                EACH_ROW EACH_VECTOR {
                    const int64_t at = rows[r] * columns + left + v * LANES;
                    *(unaligned *)(out + at) = rectify ? rectified(sums[r][v]) : sums[r][v];
                }
            }
    return DONE;
}
