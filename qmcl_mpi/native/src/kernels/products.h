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

/* `count` results from the one at `first`, held in registers. They begin at zero unless the product `continues`. */
INLINE void multiply_some(row *restrict out, matrix m, const row *restrict in, int64_t first, int count, int continues)
{
    row sums[4];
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

INLINE void multiply_panel(row *restrict out, matrix m, const row *restrict in, int continues)
{
    int64_t first = 0;
    for (; first + 4 <= m.rows; first += 4)
        multiply_some(out, m, in, first, 4, continues);
    if (m.rows - first == 3)
        multiply_some(out, m, in, first, 3, continues);
    else if (m.rows - first == 2)
        multiply_some(out, m, in, first, 2, continues);
    else if (m.rows - first == 1)
        multiply_some(out, m, in, first, 1, continues);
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
