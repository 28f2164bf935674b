/* Products of a model's matrices with rows. Nearly all the time is spent here. */

typedef struct {
    const real *values;
    int64_t rows, columns, row_stride, column_stride;
} matrix;

static inline matrix matrix_of(const void *values, int64_t rows, int64_t columns)
{
    return (matrix){values, rows, columns, columns, 1};
}

static inline matrix transposed(matrix m)
{
    return (matrix){m.values, m.columns, m.rows, m.column_stride, m.row_stride};
}

enum { MOST_ROWS = 12 / VECTORS }; /* of sums that the registers hold */

/* `count` results from the one at `first`, held in registers. They begin at zero unless the product `continues`. */
INLINE void multiply_some(row *restrict out, matrix m, const row *restrict in, int64_t first, int count, int continues)
{
    row sums[MOST_ROWS];
    UNROLLED for (int r = 0; r < count; r++)
        sums[r] = continues ? out[first + r] : all(0);
    const real *factors = m.values + first * m.row_stride;
    for (int64_t k = 0; k < m.columns; k++) {
        const row operand = in[k];
        UNROLLED for (int r = 0; r < count; r++)
            sums[r] = multiply_add(all(factors[r * m.row_stride + k * m.column_stride]), operand, sums[r]);
    }
    UNROLLED for (int r = 0; r < count; r++)
        out[first + r] = sums[r];
}

/* In even parts, since a last part of one or two rows would wait for its own sums. */
INLINE void multiply_panel(row *restrict out, matrix m, const row *restrict in, int continues)
{
    int64_t first = 0;
    for (int64_t parts = qmcl_groups(m.rows, MOST_ROWS); parts > 0; parts--) {
        const int64_t left = m.rows - first;
        int wanted = MOST_ROWS;
        while ((wanted - 1) * parts >= left)
            wanted--;
        UNROLLED for (int count = 1; count <= MOST_ROWS; count++)
            if (count == wanted)
                multiply_some(out, m, in, first, count, continues);
        first += wanted;
    }
}

/* out = m in, by panels of operands that stay in the first-level cache. */
KERNEL void multiply(row *restrict out, matrix m, const row *restrict in)
{
    enum { PANEL = 20480 / sizeof(row) };
    matrix panel = m;
    panel.columns = qmcl_least(PANEL, m.columns);
    multiply_panel(out, panel, in, 0);
    for (int64_t first = PANEL; first < m.columns; first += PANEL) {
        panel.values = m.values + first * m.column_stride;
        panel.columns = qmcl_least(PANEL, m.columns - first);
        multiply_panel(out, panel, in + first, 1);
    }
}

INLINE row dot(const row *a, const row *b, int64_t count)
{
    row sum = all(0);
    for (int64_t i = 0; i < count; i++)
        sum = multiply_add(a[i], b[i], sum);
    return sum;
}

INLINE row largest_of(const row *values, int64_t count)
{
    row largest = values[0];
    for (int64_t i = 1; i < count; i++)
        largest = larger(largest, values[i]);
    return largest;
}
