/* Products of small matrices with long rows, which lie in the lanes. */

/* A tile of outputs stays in registers while all inputs pass. */
enum { TILE_OUTPUTS = VECTOR_BYTES == 64 ? 8 : 6, TILE_VECTORS = 2, TILE_LENGTH = TILE_VECTORS * LANES };
enum { DOT_OUTPUTS = 4, DOT_INPUTS = 3 };

/* Without this, the compiler reads a value from memory again at each use. */
#ifdef X86
#define IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define IN_REGISTER(value)
#endif

/* A column step of 0 repeats one number along the row. Only weights have one above 1. */
typedef struct { real *at; int64_t row, column; } matrix;

INLINE real *entry(matrix values, int64_t row, int64_t column) {
    return values.at + row * values.row + column * values.column;
}

INLINE vector read(matrix values, int64_t row, int64_t column) {
    const real *from = entry(values, row, column);
    return values.column ? load(from) : all(*from);
}

/* out = weights values + addend, and no less than `floor`. */
typedef struct { matrix out, weights, values, addend; real floor; int64_t outputs, inputs, length; } product;

/* `count` outputs from `first` on. It is a constant at each call, so that the loops unroll. */
INLINE void tile(int count, const product *work, int64_t first, int64_t column) {
    vector sums[TILE_OUTPUTS][TILE_VECTORS];
    UNROLLED for (int o = 0; o < count; o++)
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++) sums[o][v] = read(work->addend, first + o, column + v * LANES);
    const real *weights = entry(work->weights, first, 0), *values = work->values.at + column;
    const int64_t per_output = work->weights.row, per_input = work->weights.column, per_value = work->values.row;
    _Pragma("GCC unroll 2") for (int64_t left = work->inputs; left; left--, weights += per_input, values += per_value) {
        vector held[TILE_VECTORS];
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++) {
            vector value = load(values + v * LANES);
            IN_REGISTER(value);
            held[v] = value;
        }
        UNROLLED for (int o = 0; o < count; o++)
            UNROLLED for (int v = 0; v < TILE_VECTORS; v++) sums[o][v] += weights[o * per_output] * held[v];
    }
    const vector floor = all(work->floor);
    const int64_t per_out = work->out.row;
    real *out = work->out.at + first * per_out + column;
    UNROLLED for (int o = 0; o < count; o++, out += per_out) {
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++) store(out + v * LANES, at_least(sums[o][v], floor));
        __builtin_prefetch(out + 2 * TILE_LENGTH, 1);
    }
}

static void multiply_short_rows(const product *work) {
    for (int64_t output = 0; output < work->outputs; output++)
        for (int64_t column = 0; column < work->length; column++) {
            real sum = *entry(work->addend, output, column);
            for (int64_t input = 0; input < work->inputs; input++)
                sum += *entry(work->weights, output, input) * *entry(work->values, input, column);
            work->out.at[output * work->out.row + column] = sum < work->floor ? work->floor : sum;
        }
}

/* A last tile that would be short overlaps the one before. */
static void multiply(const product *work) {
    if (work->length < TILE_LENGTH) return multiply_short_rows(work);
    for (int64_t next = 0; next < work->length; next += TILE_LENGTH) {
        const int64_t column = least(next, work->length - TILE_LENGTH), end = work->outputs;
        for (int64_t input = 0; input < work->inputs; input++)
            __builtin_prefetch(entry(work->values, input, column + 2 * TILE_LENGTH));
        int64_t first = 0;
        for (; first + TILE_OUTPUTS <= end && end - first != TILE_OUTPUTS + 2; first += TILE_OUTPUTS)
            tile(TILE_OUTPUTS, work, first, column);
        for (; first + 4 <= end; first += 4) tile(4, work, first, column);
        for (; first + 2 <= end; first += 2) tile(2, work, first, column);
        if (first < end) tile(1, work, first, column);
    }
}

/* The sum along one row of a b. */
INLINE real dot(matrix a, matrix b, int64_t row_a, int64_t row_b, int64_t length) {
    vector sums[4] = {0};
    int64_t column = 0;
    for (; column + 4 * LANES <= length; column += 4 * LANES)
        UNROLLED for (int v = 0; v < 4; v++)
            sums[v] += read(a, row_a, column + v * LANES) * read(b, row_b, column + v * LANES);
    for (; column + LANES <= length; column += LANES) sums[0] += read(a, row_a, column) * read(b, row_b, column);
    real sum = sum_of_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; column < length; column++) sum += *entry(a, row_a, column) * *entry(b, row_b, column);
    return sum;
}

INLINE void add_dots(vector sums[][DOT_INPUTS], const real **a, const real **b, int64_t column, int64_t covered) {
    vector held[DOT_INPUTS];
    UNROLLED for (int i = 0; i < DOT_INPUTS; i++) {
        vector value = covered ? after(load(b[i] + column), covered) : load(b[i] + column);
        IN_REGISTER(value);
        held[i] = value;
    }
    UNROLLED for (int o = 0; o < DOT_OUTPUTS; o++) {
        vector own = load(a[o] + column);
        IN_REGISTER(own);
        UNROLLED for (int i = 0; i < DOT_INPUTS; i++) sums[o][i] += own * held[i];
    }
}

/* out = a times the transpose of b, [outputs, inputs]. Tiles at the edges repeat their last row. */
static void multiply_transposed(matrix out, matrix a, matrix b, int64_t outputs, int64_t inputs, int64_t length) {
    if (length < LANES) {
        for (int64_t o = 0; o < outputs; o++)
            for (int64_t i = 0; i < inputs; i++) out.at[o * out.row + i] = dot(a, b, o, i, length);
        return;
    }
    for (int64_t input = 0; input < inputs; input += DOT_INPUTS)
        for (int64_t output = 0; output < outputs; output += DOT_OUTPUTS) {
            const real *rows_a[DOT_OUTPUTS], *rows_b[DOT_INPUTS];
            UNROLLED for (int o = 0; o < DOT_OUTPUTS; o++) rows_a[o] = entry(a, least(output + o, outputs - 1), 0);
            UNROLLED for (int i = 0; i < DOT_INPUTS; i++) rows_b[i] = entry(b, least(input + i, inputs - 1), 0);
            vector sums[DOT_OUTPUTS][DOT_INPUTS] = {0};
            if (length % LANES) add_dots(sums, rows_a, rows_b, length - LANES, LANES - length % LANES);
            for (int64_t column = 0; column + LANES <= length; column += LANES) add_dots(sums, rows_a, rows_b, column, 0);
            UNROLLED for (int o = 0; o < DOT_OUTPUTS; o++)
                UNROLLED for (int i = 0; i < DOT_INPUTS; i++)
                    if (output + o < outputs && input + i < inputs)
                        out.at[(output + o) * out.row + input + i] = sum_of_lanes(sums[o][i]);
        }
}
