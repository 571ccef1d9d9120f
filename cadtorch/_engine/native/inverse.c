/* P = inverse(Sigma) and Q = P R R^H P for many small matrices, and the gradient in Sigma.
 *
 * Each lane of a vector works on another matrix, so the plain scalar algorithms run at the speed of the vectors.
 * A Hermitian matrix H comes in and goes out packed, as the real matrix Re H + Im H.
 */
#include <math.h>
#include <stdlib.h>

#include "vectors.h"

/* Memory for vectors. The C libraries of Windows have no aligned_alloc. */
#if defined(_WIN32)
#include <malloc.h>
#define ALLOCATE(bytes) _aligned_malloc(bytes, VECTOR_BYTES)
#define RELEASE _aligned_free
#else
#define ALLOCATE(bytes) aligned_alloc(VECTOR_BYTES, bytes)
#define RELEASE free
#endif

/* One entry of LANES complex matrices. Matrices are stored by rows. */
typedef struct { vector re, im; } entry;

/* The sum of a[k] conj(b[k]). Four separate sums keep the multipliers busy. */
static inline entry dot(const entry *a, const entry *b, int64_t count) {
    vector rr = {0}, ii = {0}, ir = {0}, ri = {0};
    for (int64_t k = 0; k < count; k++) {
        rr += a[k].re * b[k].re;
        ii += a[k].im * b[k].im;
        ir += a[k].im * b[k].re;
        ri += a[k].re * b[k].im;
    }
    return (entry){rr + ii, ir - ri};
}

static inline entry conjugate(entry z) { return (entry){z.re, -z.im}; }

/* Puts `filled` rows of `count` numbers into the lanes. Spare lanes repeat the last row. */
static void into_lanes(vector *to, const real *from, int64_t count, int64_t filled) {
    for (int lane = 0; lane < LANES; lane++) {
        const real *row = from + least(lane, filled - 1) * count;
        for (int64_t k = 0; k < count; k++) to[k][lane] = row[k];
    }
}

static void out_of_lanes(real *to, const vector *from, int64_t count, int64_t filled) {
    for (int lane = 0; lane < filled; lane++)
        for (int64_t k = 0; k < count; k++) to[lane * count + k] = from[k][lane];
}

static void unpack(entry *matrix, const vector *packed, int64_t size) {
    for (int64_t i = 0; i < size; i++)
        for (int64_t j = 0; j < size; j++) {
            vector here = packed[i * size + j], mirrored = packed[j * size + i];
            matrix[i * size + j] = (entry){(here + mirrored) / 2, (here - mirrored) / 2};
        }
}

/* Packs the entry (i, j) of a Hermitian matrix, and with it the entry (j, i). */
static inline void pack(vector *packed, entry z, int64_t i, int64_t j, int64_t size) {
    packed[i * size + j] = i == j ? z.re : z.re + z.im;
    if (i != j) packed[j * size + i] = z.re - z.im;
}

/* Overwrites the lower triangle with the Cholesky factor C, its diagonal inverted. NaN where there is none. */
static void factorize(entry *matrix, int64_t size) {
    for (int64_t j = 0; j < size; j++) {
        entry *row = matrix + j * size;
        vector scale = row[j].re - dot(row, row, j).re;
        for (int lane = 0; lane < LANES; lane++) scale[lane] = scale[lane] > 0 ? 1 / sqrt(scale[lane]) : NAN;
        row[j].re = scale;
        for (int64_t i = j + 1; i < size; i++) {
            entry *below = matrix + i * size, known = dot(below, row, j);
            below[j] = (entry){(below[j].re - known.re) * scale, (below[j].im - known.im) * scale};
        }
    }
}

/* The upper triangular U = inverse(C)^H, for which P = U U^H. Entries below the diagonal are left unset. */
static void invert_factor(entry *upper, const entry *factor, int64_t size) {
    for (int64_t j = 0; j < size; j++) {
        const entry *row = factor + j * size;
        upper[j * size + j] = (entry){row[j].re, {0}};
        for (int64_t i = 0; i < j; i++) {
            entry known = dot(upper + i * size + i, row + i, j - i);
            upper[i * size + j] = (entry){-known.re * row[j].re, -known.im * row[j].re};
        }
    }
}

/* signal: [rows, size, size], the packed Sigma - I. root: [rows, size, rank] complex. out: [2, rows, size, size]. */
int inverses(const real *signal, const real *root, real *out,
             int64_t rows, int64_t size, int64_t rank, int64_t threads) {
    const int64_t area = size * size, root_area = size * rank;
    int status = DONE;
#pragma omp parallel num_threads(threads)
    {
        entry *matrix = ALLOCATE((3 * area + 2 * root_area) * sizeof(entry));
        if (!matrix) status = OUT_OF_MEMORY;
#pragma omp for
        for (int64_t first = 0; first < rows; first += LANES) {
            if (!matrix) continue;
            entry *upper = matrix + area, *filtered = upper + area, *adjoint = filtered + root_area;
            vector *packed = (vector *)(adjoint + root_area);
            const int64_t filled = least(LANES, rows - first);

            into_lanes(packed, signal + first * area, area, filled);
            unpack(matrix, packed, size);
            for (int64_t i = 0; i < size; i++) matrix[i * size + i].re += 1;
            factorize(matrix, size);
            invert_factor(upper, matrix, size);
            for (int64_t i = 0; i < size; i++)
                for (int64_t j = 0; j <= i; j++) {
                    entry z = dot(upper + i * size + i, upper + j * size + i, size - i);
                    matrix[j * size + i] = conjugate(z);
                    matrix[i * size + j] = z;
                    pack(packed, z, i, j, size);
                }
            out_of_lanes(out + first * area, packed, area, filled);

            into_lanes((vector *)filtered, root + 2 * first * root_area, 2 * root_area, filled);
            for (int64_t i = 0; i < size; i++)
                for (int64_t m = 0; m < rank; m++) adjoint[m * size + i] = conjugate(filtered[i * rank + m]);
            for (int64_t i = 0; i < size; i++)
                for (int64_t m = 0; m < rank; m++)
                    filtered[i * rank + m] = dot(matrix + i * size, adjoint + m * size, size);
            for (int64_t i = 0; i < size; i++)
                for (int64_t j = 0; j <= i; j++)
                    pack(packed, dot(filtered + i * rank, filtered + j * rank, rank), i, j, size);
            out_of_lanes(out + (rows + first) * area, packed, area, filled);
        }
        RELEASE(matrix);
    }
    return status;
}

/* With G_p and G_q the gradients in P and Q, the gradient in Sigma is -(H + H^H), where H = P (G_p P / 2 + G_q Q).
 *
 * values and gradients: [2, rows, size, size], as `inverses` gives them. out: [rows, size, size].
 */
int inverses_backward(const real *values, const real *gradients, real *out,
                      int64_t rows, int64_t size, int64_t threads) {
    const int64_t area = size * size;
    int status = DONE;
#pragma omp parallel num_threads(threads)
    {
        entry *p = ALLOCATE(6 * area * sizeof(entry));
        if (!p) status = OUT_OF_MEMORY;
#pragma omp for
        for (int64_t first = 0; first < rows; first += LANES) {
            if (!p) continue;
            entry *q = p + area, *in_p = q + area, *in_q = in_p + area, *adjoint = in_q + area;
            vector *packed = (vector *)(adjoint + area);
            const int64_t filled = least(LANES, rows - first);

            const real *sources[] = {values, values + rows * area, gradients, gradients + rows * area};
            for (int each = 0; each < 4; each++) {
                into_lanes(packed, sources[each] + first * area, area, filled);
                unpack(p + each * area, packed, size);
            }
            /* The adjoint of the bracket, P G_p / 2 + Q G_q. All four are Hermitian, so rows serve as columns. */
            for (int64_t i = 0; i < size; i++)
                for (int64_t j = 0; j < size; j++) {
                    entry one = dot(p + i * size, in_p + j * size, size);
                    entry two = dot(q + i * size, in_q + j * size, size);
                    adjoint[i * size + j] = (entry){one.re / 2 + two.re, one.im / 2 + two.im};
                }
            for (int64_t i = 0; i < size; i++)
                for (int64_t j = 0; j <= i; j++) {
                    entry one = dot(p + i * size, adjoint + j * size, size);
                    entry two = dot(adjoint + i * size, p + j * size, size);
                    pack(packed, (entry){-one.re - two.re, -one.im - two.im}, i, j, size);
                }
            out_of_lanes(out + first * area, packed, area, filled);
        }
        RELEASE(p);
    }
    return status;
}
