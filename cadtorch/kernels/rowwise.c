/* Runs a program of operations on small matrices, one AP of one scene at a time, so that all it needs stays in the cache. */
#include "lanes.h"
#include "products.h"
#include "vector_math.h"

/* The same as OPERATIONS in rowwise/program.py. */
enum {
    COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, MULTIPLY_ADD, AT_LEAST, AT_MOST, MAXIMUM, ABS, SQRT, EXP, LOG, LOG1P, SIGMOID,
    IF_LESS, IF_AT_MOST, DOT_ALONG, DOT_DOWN, MAX_ALONG, PRODUCT, TRANSPOSED_PRODUCT, PRODUCT_TRANSPOSED, GATHER, ACCUMULATE
};

/* The first arrays are the thread's own: rows of devices, all shorter matrices, and the numbers. Tensors follow. */
enum { LONG_ROWS, SHORT_ROWS, NUMBERS, TENSORS };
enum { DEVICES = -1, MOST_OPERANDS = 4, BLOCK_VECTORS = 4, BLOCK = BLOCK_VECTORS * LANES };

/* `first` and `row` count in the array's unit: its stride between rows of devices, or else 1. */
typedef struct { int64_t array, first, row, column; } place;
typedef struct { int64_t operation, height, length, inner; place out, in[MOST_OPERANDS]; } instruction;
typedef struct { int64_t per_scene, per_ap, unit; } layout; /* the first two in bytes */

/* A row of one operand, in blocks. A repeated number and a row shorter than a block are copied to `spare`. */
typedef struct { const real *at; int64_t moves; } operand;

INLINE operand row_of(matrix values, int64_t row, int64_t length, vector *spare) {
    const real *at = values.at + row * values.row;
    if (values.column && length >= BLOCK) return (operand){at, -1};
    UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++) spare[v] = all(*at);
    if (values.column) memcpy(spare, at, length * sizeof(real));
    return (operand){(const real *)spare, 0};
}

/* The result of `count` operands a, b, c and d. A last block that would be short overlaps the one before. */
#define EACH(count, result)                                                                                        \
    for (int64_t row = 0; row < height; row++) {                                                                   \
        operand from[MOST_OPERANDS];                                                                               \
        UNROLLED for (int i = 0; i < count; i++) from[i] = row_of(in[i], row, length, spare[i]);                   \
        real *const whole = out.at + row * out.row, *const to = length < BLOCK ? (real *)spare[MOST_OPERANDS] : whole; \
        const int64_t last = length < BLOCK ? 0 : length - BLOCK;                                                  \
        for (int64_t next = 0; next < length; next += BLOCK) {                                                     \
            const int64_t first = least(next, last);                                                               \
            UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++) {                                                     \
                const vector a = OPERAND(0, count), b = OPERAND(1, count), c = OPERAND(2, count), d = OPERAND(3, count); \
                store(to + first + v * LANES, result);                                                             \
            }                                                                                                      \
        }                                                                                                          \
        if (length < BLOCK) memcpy(whole, to, length * sizeof(real));                                              \
    }                                                                                                              \
    break
#define OPERAND(i, count) (i < count ? load(from[i].at + (first & from[i].moves) + v * LANES) : all(0))

/* The sum down each column of a b. */
static void dot_down(real *out, matrix a, matrix b, int64_t height, int64_t length) {
    for (int64_t column = 0; length < BLOCK && column < length; column++) {
        out[column] = 0;
        for (int64_t row = 0; row < height; row++) out[column] += *entry(a, row, column) * *entry(b, row, column);
    }
    for (int64_t next = 0; length >= BLOCK && next < length; next += BLOCK) {
        const int64_t first = least(next, length - BLOCK);
        vector sums[BLOCK_VECTORS] = {0};
        for (int64_t row = 0; row < height; row++)
            UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++)
                sums[v] += read(a, row, first + v * LANES) * read(b, row, first + v * LANES);
        UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++) store(out + first + v * LANES, sums[v]);
    }
}

static real largest(matrix values, int64_t row, int64_t length) {
    vector most = all(-INFINITY);
    int64_t column = 0;
    for (; column + LANES <= length; column += LANES) most = vector_maximum(most, read(values, row, column));
    for (; column < length; column++) most = vector_maximum(most, all(*entry(values, row, column)));
    for (int lane = 1; lane < LANES; lane++) most = vector_maximum(most, all(most[lane]));
    return most[0];
}

static void add_to(real *total, const real *more, int64_t count) {
    int64_t next = 0;
    for (; next + LANES <= count; next += LANES) store(total + next, load(total + next) + load(more + next));
    for (; next < count; next++) total[next] += more[next];
}

static void perform(int64_t operation, int64_t height, int64_t length, int64_t inner, const matrix out, const matrix *in) {
    vector spare[MOST_OPERANDS + 1][BLOCK_VECTORS];
    switch (operation) {
    case COPY: EACH(1, a);
    case ADD: EACH(2, a + b);
    case SUBTRACT: EACH(2, a - b);
    case MULTIPLY: EACH(2, a * b);
    case DIVIDE: EACH(2, a / b);
    case MULTIPLY_ADD: EACH(3, a * b + c);
    case AT_LEAST: EACH(2, at_least(a, b));
    case AT_MOST: EACH(2, at_most(a, b));
    case MAXIMUM: EACH(2, vector_maximum(a, b));
    case ABS: EACH(1, (vector)((mask)a & ~(mask)all(-0.0)));
    case SQRT: EACH(1, vector_sqrt(a));
    case EXP: EACH(1, vector_exp(a));
    case LOG: EACH(1, vector_log(a));
    case LOG1P: EACH(1, vector_log1p(a));
    case SIGMOID: EACH(1, 1 / (1 + vector_exp(-a)));
    case IF_LESS: EACH(4, choose(a < b, c, d));
    case IF_AT_MOST: EACH(4, choose(a <= b, c, d));
    case DOT_DOWN: return dot_down(out.at, in[0], in[1], height, length);
    case DOT_ALONG:
        for (int64_t row = 0; row < height; row++) *entry(out, row, 0) = dot(in[0], in[1], row, row, length);
        break;
    case MAX_ALONG:
        for (int64_t row = 0; row < height; row++) *entry(out, row, 0) = largest(in[0], row, length);
        break;
    case PRODUCT: return multiply(&(product){out, in[0], in[1], in[2], *in[3].at, height, inner, length});
    case TRANSPOSED_PRODUCT:
        return multiply(&(product){out, {in[0].at, in[0].column, in[0].row}, in[1], in[2], *in[3].at, height, inner, length});
    case PRODUCT_TRANSPOSED: return multiply_transposed(out, in[0], in[1], height, length, inner);
    case GATHER:
        for (int64_t row = 0; row < height; row++)
            memcpy(entry(out, row, 0), entry(in[0], ((const int64_t *)in[1].at)[row], 0), length * sizeof(real));
        break;
    case ACCUMULATE: return add_to(out.at, in[0].at, height * length);
    }
}

static void perform_all(const instruction *step, int64_t count, real *const *starts, const int64_t *units, int64_t devices) {
#define MATRIX(p) (matrix){starts[p.array] + p.first * units[p.array], p.row * units[p.array], p.column}
#define SIZE(size) (size == DEVICES ? devices : size)
    for (; count; count--, step++) {
        const matrix in[] = {MATRIX(step->in[0]), MATRIX(step->in[1]), MATRIX(step->in[2]), MATRIX(step->in[3])};
        perform(step->operation, step->height, SIZE(step->length), SIZE(step->inner), MATRIX(step->out), in);
    }
}

/* The program is `steps` instructions for each AP, and then `last_steps` that each thread runs in turn. */
typedef struct { int64_t steps, last_steps, long_rows, short_values, numbers, tensors, scenes, aps, devices; } sizes;

int run(const instruction *program, const sizes *size, const layout *layouts, const int64_t *addresses,
        const double *numbers, int64_t threads) {
    const int64_t rows = size->scenes * size->aps, arrays = TENSORS + size->tensors;
    const int64_t pitch = (parts(size->devices, LANES) | 1) * LANES; /* odd, so that rows fall on other cache sets */
    const int64_t values = size->long_rows * pitch + size->short_values + size->numbers;
    int status = DONE;
    threads = least(threads, rows);
#pragma omp parallel for ordered schedule(static, 1) num_threads(threads)
    for (int64_t thread = 0; thread < threads; thread++) {
        real *starts[arrays];
        int64_t units[arrays];
        if (!(starts[LONG_ROWS] = ALLOCATE(parts(values, LANES) * VECTOR_BYTES))) {
            status = OUT_OF_MEMORY;
            continue;
        }
        starts[SHORT_ROWS] = memset(starts[LONG_ROWS] + size->long_rows * pitch, 0, size->short_values * sizeof(real));
        starts[NUMBERS] = starts[SHORT_ROWS] + size->short_values;
        for (int64_t i = 0; i < size->numbers; i++) starts[NUMBERS][i] = numbers[i];
        units[LONG_ROWS] = pitch, units[SHORT_ROWS] = units[NUMBERS] = 1;
        for (int64_t i = 0; i < size->tensors; i++) units[TENSORS + i] = layouts[i].unit;

        for (int64_t row = rows * thread / threads; row < rows * (thread + 1) / threads; row++) {
            const int64_t scene = row / size->aps, ap = row % size->aps;
            for (int64_t i = 0; i < size->tensors; i++)
                starts[TENSORS + i] = (real *)(intptr_t)(addresses[i] + scene * layouts[i].per_scene + ap * layouts[i].per_ap);
            perform_all(program, size->steps, starts, units, size->devices);
        }
#pragma omp ordered
        perform_all(program + size->steps, size->last_steps, starts, units, size->devices);
        RELEASE(starts[LONG_ROWS]);
    }
    return status;
}
