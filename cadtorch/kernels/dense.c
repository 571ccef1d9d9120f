/* A layer of a small network on every device, with weights of its own for each row. The devices lie in the lanes. */
#include "lanes.h"

/* A tile of outputs stays in registers while all inputs pass. */
enum { TILE_OUTPUTS = VECTOR_BYTES == 64 ? 8 : 4, TILE_VECTORS = VECTOR_BYTES == 64 ? 3 : 2 };
enum { TILE_DEVICES = TILE_VECTORS * LANES, LAST_OUTPUTS = 2 };

#define UNROLLED _Pragma("GCC unroll 8")
#define INLINE static inline __attribute__((always_inline))

/* One row's weights [outputs, inputs] and values [inputs, devices]. */
typedef struct { const real *weights, *values; int64_t inputs; } product;

INLINE void add_product(vector sums[][TILE_VECTORS], int count, product each, int64_t first, int64_t device, int64_t devices) {
    const real *weights = each.weights + first * each.inputs, *values = each.values + device;
    for (int64_t input = 0; input < each.inputs; input++, weights++, values += devices) {
        vector read[TILE_VECTORS];
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++) read[v] = load(values + v * LANES, LANES);
        UNROLLED for (int o = 0; o < count; o++)
            UNROLLED for (int v = 0; v < TILE_VECTORS; v++) sums[o][v] += weights[o * each.inputs] * read[v];
    }
}

/* `count` outputs from `first` on. It is a constant at each call, so that the loops unroll. */
INLINE void tile(int count, product own, product more, const real *bias, real *out, int64_t first, int64_t device,
                 int64_t devices, int64_t rectified) {
    vector sums[TILE_OUTPUTS][TILE_VECTORS];
    UNROLLED for (int o = 0; o < count; o++)
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++) sums[o][v] = all(bias ? bias[first + o] : 0);
    add_product(sums, count, own, first, device, devices);
    if (more.inputs) add_product(sums, count, more, first, device, devices);
    UNROLLED for (int o = 0; o < count; o++)
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++) {
            vector sum = sums[o][v];
            if (rectified) sum = (vector)((__typeof__(sum < sum))sum & ~(sum < 0));
            store(out + (first + o) * devices + device + v * LANES, sum, LANES);
        }
}

/* out = weights values + more_weights more_values + bias, and with `rectified` no less than 0.
 * weights: [rows, outputs, inputs]. values: [rows, inputs, devices]. bias: [rows, outputs], or null.
 * A last tile that would be short overlaps the one before, so there must be devices for a whole one.
 */
int dense(const real *weights, const real *values, const real *more_weights, const real *more_values, const real *bias,
          real *out, int64_t rows, int64_t outputs, int64_t inputs, int64_t more_inputs, int64_t devices,
          int64_t rectified, int64_t threads) {
#pragma omp parallel for num_threads(threads)
    for (int64_t row = 0; row < rows; row++) {
        const product own = {weights + row * outputs * inputs, values + row * inputs * devices, inputs};
        const product more = {more_weights + row * outputs * more_inputs, more_values + row * more_inputs * devices, more_inputs};
        const real *own_bias = bias ? bias + row * outputs : NULL;
        real *own_out = out + row * outputs * devices;
        for (int64_t next = 0; next < devices; next += TILE_DEVICES) {
            const int64_t device = least(next, devices - TILE_DEVICES);
            int64_t first = 0;
            for (; first + TILE_OUTPUTS <= outputs; first += TILE_OUTPUTS)
                tile(TILE_OUTPUTS, own, more, own_bias, own_out, first, device, devices, rectified);
            for (; first + LAST_OUTPUTS <= outputs; first += LAST_OUTPUTS)
                tile(LAST_OUTPUTS, own, more, own_bias, own_out, first, device, devices, rectified);
            if (first < outputs) tile(1, own, more, own_bias, own_out, first, device, devices, rectified);
        }
    }
    return DONE;
}
