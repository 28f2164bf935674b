/* The features, the weights and the experts on one tile of sites, there and back. */

enum { HIGH = 3, WIDE = 4 }; /* of a block of sums, as the registers allow */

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
    take_rows(supply, HIGH); /* for a block that juts out */
    return own;
}

static inline int64_t tape_rows(const qmcl_plan *plan)
{
    row_supply counter = {NULL, 0};
    take_tape(&counter, plan);
    return counter.used | 1; /* an odd length spreads the tapes' rows over the whole cache */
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

/* The sums of the lanes of four vectors. */
INLINE void sums_of_lanes(float *sums, const vector *four)
{
#if defined(INSTRUCTIONS_PLAIN)
    UNROLLED for (int i = 0; i < 4; i++)
        sums[i] = sum_of_lanes(four[i]);
#else
    __m256 folded[4];
    UNROLLED for (int i = 0; i < 4; i++) {
        __m256 halves[VECTOR_BYTES / 32];
        memcpy(halves, four + i, sizeof halves);
        folded[i] = halves[0];
        for (int half = 1; half < VECTOR_BYTES / 32; half++)
            folded[i] += halves[half];
    }
    const __m256 both = _mm256_hadd_ps(_mm256_hadd_ps(folded[0], folded[1]), _mm256_hadd_ps(folded[2], folded[3]));
    _mm_storeu_ps(sums, _mm256_castps256_ps128(both) + _mm256_extractf128_ps(both, 1));
#endif
}

/* out[i, j] = Σ a[i] b[j], over the lanes of some tapes that lie `stride` rows apart.
 *
 * A block that juts out reads the rows that follow on the tape, and drops their sums.
 */
KERNEL void sum_products(float *out, const row *a, int64_t a_rows, const row *b, int64_t b_rows, int64_t tapes,
                         int64_t stride)
{
    for (int64_t left = 0; left < b_rows; left += WIDE) {
        for (int64_t top = 0; top < a_rows; top += HIGH) {
            vector sums[HIGH][WIDE];
            UNROLLED for (int i = 0; i < HIGH; i++)
                UNROLLED for (int j = 0; j < WIDE; j++)
                    sums[i][j] = vector_of(0);
            const row *high = a + top, *wide = b + left;
            for (int64_t own = 0; own < tapes; own++, high += stride, wide += stride)
                UNROLLED for (int v = 0; v < VECTORS; v++)
                    UNROLLED for (int j = 0; j < WIDE; j++)
                        UNROLLED for (int i = 0; i < HIGH; i++)
                            sums[i][j] = vector_multiply_add(high[i].part[v], wide[j].part[v], sums[i][j]);
            float block[HIGH][WIDE];
            UNROLLED for (int i = 0; i < HIGH; i++)
                sums_of_lanes(block[i], sums[i]);
            for (int i = 0; i < HIGH && top + i < a_rows; i++)
                for (int j = 0; j < WIDE && left + j < b_rows; j++)
                    out[(top + i) * b_rows + left + j] = block[i][j];
        }
    }
}
