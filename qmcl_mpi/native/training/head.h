/* The features, the weights and the experts on one tile of sites, there and back. */

/* What the way back needs of a tile. It leaves the gradients of the `coefficients` in their place. */
typedef struct {
    row *scaled; /* and then a row of ones, which may be a regressor */
    row *size, *query, *weights, *coefficients, *answers, *grad_exponents;
} tape;

static inline tape take_tape(row_supply *supply, const qmcl_plan *plan)
{
    tape own;
    own.scaled = take_rows(supply, plan->features + 1);
    own.size = take_rows(supply, 1);
    own.query = take_rows(supply, plan->features + 2);
    own.weights = take_rows(supply, plan->experts);
    own.coefficients = take_rows(supply, plan->observables * plan->regressors);
    own.answers = take_rows(supply, plan->observables);
    own.grad_exponents = take_rows(supply, plan->experts);
    return own;
}

static inline int64_t tape_rows(const qmcl_plan *plan)
{
    row_supply counter = {NULL, 0};
    take_tape(&counter, plan);
    return counter.used;
}

static const float LEAST_RATIO = 0.02f;

INLINE row level_ratio(const qmcl_plan *plan, const tape *own, int64_t level)
{
    return multiply_add(all(plan->log_gains[level]), own->scaled[level], all(1));
}

KERNEL void make_query(const tape *own, const qmcl_plan *plan)
{
    const int64_t features = plan->features, levels = plan->levels;
    const row squares = dot(own->scaled + levels, own->scaled + levels, features - levels);
    *own->size = root(plus(squares, all(plan->least_size * plan->least_size)));
    const row to_shape = over(all(plan->shape_length), *own->size);
    for (int64_t i = 0; i < levels; i++) {
        const row ratio = larger(all(LEAST_RATIO), level_ratio(plan, own, i));
        own->query[i] = plan->log_gains[i] == 0 ? own->scaled[i] : over(logarithm(ratio), all(plan->log_gains[i]));
    }
    for (int64_t i = levels; i < features; i++)
        own->query[i] = times(own->scaled[i], to_shape);
    own->query[features] = logarithm(*own->size);
    own->query[features + 1] = all(1);
}

/* Add to the gradient of the scaled stencil. A change along the shape itself alters the size, and hardly the shape. */
KERNEL void make_query_back(row *grad_scaled, const tape *own, const qmcl_plan *plan, const row *grad_query)
{
    const int64_t features = plan->features, levels = plan->levels;
    for (int64_t i = 0; i < levels; i++) {
        const row ratio = level_ratio(plan, own, i);
        grad_scaled[i] = plus(grad_scaled[i], if_above(ratio, all(LEAST_RATIO), over(grad_query[i], ratio), all(0)));
    }
    const row along_shape = dot(grad_query + levels, own->query + levels, features - levels);
    const row grad_log_size = minus(grad_query[features], along_shape);
    const row to_shape = over(all(plan->shape_length), *own->size);
    const row through_size = over(grad_log_size, times(all(plan->shape_length), *own->size));
    for (int64_t i = levels; i < features; i++) {
        const row direct = multiply_add(grad_query[i], to_shape, grad_scaled[i]);
        grad_scaled[i] = multiply_add(own->query[i], through_size, direct);
    }
}

KERNEL void softmax(row *exponents, int64_t count)
{
    const row peak = largest_of(exponents, count);
    row sum = all(0);
    for (int64_t i = 0; i < count; i++) {
        exponents[i] = effect_of(minus(exponents[i], peak));
        sum = plus(sum, exponents[i]);
    }
    const row inverse = over(all(1), sum);
    for (int64_t i = 0; i < count; i++)
        exponents[i] = times(exponents[i], inverse);
}

KERNEL void answer(const tape *own, const qmcl_plan *plan, const row *raw)
{
    const int64_t features = plan->features, regressors = plan->regressors;
    multiply(own->scaled, matrix_of(plan->scaling, features, features), raw);
    own->scaled[features] = all(1);
    make_query(own, plan);
    multiply(own->weights, matrix_of(plan->keys, plan->experts, features + 2), own->query);
    softmax(own->weights, plan->experts);
    multiply(own->coefficients, matrix_of(plan->table, plan->observables * regressors, plan->experts), own->weights);
    for (int64_t i = 0; i < plan->observables; i++)
        own->answers[i] = dot(own->coefficients + i * regressors, own->scaled + plan->first_regressor, regressors);
}

/* `grad_raw` may be NULL. `spare` holds twice the rows of a query. */
KERNEL void answer_back(row *grad_raw, const tape *own, const qmcl_plan *plan, const row *grad_answers, row *spare)
{
    const int64_t features = plan->features, regressors = plan->regressors, experts = plan->experts;
    row *grad_scaled = spare, *grad_query = spare + features + 2;
    memset(grad_scaled, 0, (size_t)(features + 1) * sizeof(row));
    for (int64_t i = 0; i < regressors; i++) {
        const row regressor = own->scaled[plan->first_regressor + i];
        row sum = all(0), *coefficient = own->coefficients + i;
        for (int64_t observable = 0; observable < plan->observables; observable++, coefficient += regressors) {
            sum = multiply_add(*coefficient, grad_answers[observable], sum);
            *coefficient = times(grad_answers[observable], regressor);
        }
        grad_scaled[plan->first_regressor + i] = sum;
    }
    const matrix table = matrix_of(plan->table, plan->observables * regressors, experts);
    multiply(own->grad_exponents, transposed(table), own->coefficients);
    const row mean = dot(grad_answers, own->answers, plan->observables);
    for (int64_t i = 0; i < experts; i++)
        own->grad_exponents[i] = times(minus(own->grad_exponents[i], mean), own->weights[i]);
    if (!grad_raw)
        return;
    multiply(grad_query, transposed(matrix_of(plan->keys, experts, features + 2)), own->grad_exponents);
    make_query_back(grad_scaled, own, plan, grad_query);
    multiply(grad_raw, transposed(matrix_of(plan->scaling, features, features)), grad_scaled);
}

INLINE float sum_of_lanes(vector x)
{
    float lanes[VECTOR_LANES];
    memcpy(lanes, &x, sizeof x);
    UNROLLED for (int half = VECTOR_LANES / 2; half; half /= 2)
        for (int lane = 0; lane < half; lane++)
            lanes[lane] += lanes[lane + half];
    return lanes[0];
}

/* out[i, j] = Σ a[i] b[j], over the lanes of some tapes that lie `stride` rows apart. A block that juts out repeats
 * the last rows.
 */
KERNEL void sum_products(float *out, const row *a, int64_t a_rows, const row *b, int64_t b_rows, int64_t tapes,
                         int64_t stride)
{
    enum { HIGH = 4, WIDE = VECTOR_BYTES == 64 ? 4 : 2 }; /* as the registers allow */
    for (int64_t top = 0; top < a_rows; top += HIGH) {
        for (int64_t left = 0; left < b_rows; left += WIDE) {
            int64_t rows[HIGH], columns[WIDE];
            vector sums[HIGH][WIDE];
            UNROLLED for (int i = 0; i < HIGH; i++)
                UNROLLED for (int j = 0; j < WIDE; j++) {
                    rows[i] = qmcl_least(top + i, a_rows - 1), columns[j] = qmcl_least(left + j, b_rows - 1);
                    sums[i][j] = vector_of(0);
                }
            for (int64_t at = 0; at < tapes * stride; at += stride)
                UNROLLED for (int v = 0; v < VECTORS; v++)
                    UNROLLED for (int i = 0; i < HIGH; i++)
                        UNROLLED for (int j = 0; j < WIDE; j++)
                            sums[i][j] =
                                vector_multiply_add(a[at + rows[i]].part[v], b[at + columns[j]].part[v], sums[i][j]);
            UNROLLED for (int i = 0; i < HIGH; i++)
                UNROLLED for (int j = 0; j < WIDE; j++)
                    out[rows[i] * b_rows + columns[j]] = sum_of_lanes(sums[i][j]);
        }
    }
}
