/* From a state to each observable's value and deviation. `moments` are the table's expectations, after its ones. */

typedef struct {
    row *value, *deviation;
} answer;

/* ρᵀAρ, from the upper triangle of each A. `applied` is scratch, with a row per function. */
KERNEL void measure_by_matrix(answer out, const qmcl_head *head, int observables, const row *density,
                              row *applied)
{
    enum { BAND = 16 };
    const row squared_norm = dot(density, density, head->functions);
    for (int observable = 0; observable < observables; observable++) {
        int64_t first = 0;
        for (const qmcl_block *block = head->block; block < head->block + head->blocks; block++) {
            const int64_t size = block->functions;
            const real *triangle = (const real *)block->observables + observable * size * size;
            for (int64_t i = 0; i < size; i += BAND) {
                const matrix band = {triangle + i * size + i, qmcl_least(BAND, size - i), size - i, size, 1};
                multiply(applied + first + i, band, density + first + i);
            }
            first += size;
        }
        out.value[observable] = over(dot(applied, density, head->functions), squared_norm);
        out.deviation[observable] = all(0);
    }
}

/* Fills the table's expectations, its ones included. The amplitudes become weights. */
KERNEL void take_moments(row *expectations, const qmcl_head *head, row *amplitude)
{
    for (int sample = 0; sample < head->samples; sample++)
        amplitude[sample] = times(amplitude[sample], amplitude[sample]);
    multiply(expectations, matrix_of(head->table, head->moments, head->samples), amplitude);
    const row inverse = over(all(1), expectations[0]);
    for (int i = 0; i < head->moments; i++)
        expectations[i] = times(expectations[i], inverse);
}

/* Where the product of the values i <= j stands among the moments of a local linear measurement. */
static inline int64_t product_at(int64_t i, int64_t j, int64_t size)
{
    return size + i * size - i * (i - 1) / 2 + (j - i);
}

INLINE row covariance(const row *moments, int i, int j, int size)
{
    return minus(moments[product_at(qmcl_least(i, j), qmcl_most(i, j), size)], times(moments[i], moments[j]));
}

/* Of the samples' own fluxes. */
KERNEL row sample_variance(const qmcl_head *head, int observables, const row *moments, int observable)
{
    if (head->measurement == QMCL_LOCAL_LINEAR)
        return larger(all(0), covariance(moments, observable, observable, observables + head->regressors));
    return larger(all(0), minus(moments[observables + observable], times(moments[observable], moments[observable])));
}

/* `start` holds the moments again, or the table's entries for a sample that was drawn. */
KERNEL void read_expectation(answer out, const qmcl_head *head, int observables, const row *moments,
                             const row *start)
{
    for (int observable = 0; observable < observables; observable++) {
        out.value[observable] = start[observable];
        out.deviation[observable] = root(sample_variance(head, observables, moments, observable));
    }
}

/* Solve a symmetric system of `size` equations, whose right-hand sides follow it in lines of `width`, in place. */
KERNEL void solve(row *system, int size, int width)
{
    for (int pivot = 0; pivot < size; pivot++) {
        row *own = system + (int64_t)pivot * width;
        own[pivot] = over(all(1), own[pivot]);
        for (int i = pivot + 1; i < size; i++) {
            row *other = system + (int64_t)i * width;
            const row factor = minus(all(0), times(own[i], own[pivot]));
            for (int j = i; j < width; j++)
                other[j] = multiply_add(factor, own[j], other[j]);
        }
    }
    for (int i = size - 1; i >= 0; i--) {
        row *own = system + (int64_t)i * width;
        for (int side = size; side < width; side++) {
            row rest = own[side];
            for (int j = i + 1; j < size; j++)
                rest = minus(rest, times(own[j], system[(int64_t)j * width + side]));
            own[side] = times(rest, own[i]);
        }
    }
}

/* The flux at `start`, moved to the site's own stencil along the regression under the state. */
KERNEL void read_local_linear(answer out, const qmcl_head *head, int observables, const row *moments,
                              const row *start, const row *regressors, row *system)
{
    const int size = head->regressors, width = size + observables;
    const row regularisation = all((real)head->regularisation);
    for (int i = 0; i < size; i++) {
        row *equation = system + (int64_t)i * width;
        for (int j = i; j < size; j++)
            equation[j] = covariance(moments, observables + i, observables + j, width);
        equation[i] = plus(equation[i], regularisation);
        for (int observable = 0; observable < observables; observable++)
            equation[size + observable] = covariance(moments, observable, observables + i, width);
    }
    solve(system, size, width);
    for (int observable = 0; observable < observables; observable++) {
        row value = start[observable], left = covariance(moments, observable, observable, width);
        for (int i = 0; i < size; i++) {
            const row slope = system[(int64_t)i * width + size + observable];
            const row cross = covariance(moments, observable, observables + i, width);
            value = multiply_add(minus(regressors[i], start[observables + i]), slope, value);
            left = minus(left, times(multiply_add(regularisation, slope, cross), slope));
        }
        out.value[observable] = value;
        out.deviation[observable] = root(larger(all(0), left));
    }
}

/* The table holds (1, intercept, slope per regressor, log variance, its ceiling), all but the first for each
 * observable. Rows that are blank, or that nobody asks for, are skipped. The amplitudes become weights.
 */
KERNEL void read_ridge(answer out, const qmcl_head *head, row *amplitude, const row *regressors, row *moments,
                       int with_deviation)
{
    const int64_t observables = head->observables, first = head->blank_coefficients;
    const int64_t used = head->regressors + 1 - first + 2 * with_deviation;
    const real *table = (const real *)head->table + (1 + first * observables) * head->samples;
    row total = all(0);
    for (int sample = 0; sample < head->samples; sample++) {
        amplitude[sample] = times(amplitude[sample], amplitude[sample]);
        total = plus(total, amplitude[sample]);
    }
    multiply(moments + first * observables, matrix_of(table, used * observables, head->samples), amplitude);
    const row inverse = over(all(1), total);
    const row *log_variance = moments + (head->regressors + 1) * observables, *ceiling = log_variance + observables;
    for (int64_t observable = 0; observable < observables; observable++) {
        row value = first ? all(0) : moments[observable];
        for (int64_t i = qmcl_most(first, 1); i <= head->regressors; i++)
            value = multiply_add(regressors[i - 1], moments[i * observables + observable], value);
        out.value[observable] = times(value, inverse);
        if (with_deviation) {
            const row exponent = times(smaller(ceiling[observable], log_variance[observable]), inverse);
            out.deviation[observable] = exponential(times(all((real)0.5), exponent));
        }
    }
}

/* Expert i answers s^growth (table query)ᵢ times its patch. `strengths` is scratch. */
KERNEL void read_rank_one(answer out, const qmcl_head *head, const row *amplitude, const row *query,
                          magnitudes seen, row *strengths)
{
    const int samples = head->samples, members = samples / head->groups;
    const real *of_variance = head->variance, largest_exponent = 60;
    const row log_size = logarithm(seen.size), share = all((real)1 / (real)head->groups);
    const row factor = exponential(times(all((real)head->growth), log_size));
    multiply(strengths, matrix_of(head->table, samples, head->regressors + 2), query);
    row exponent = times(all(of_variance[samples]), log_size);
    for (int first = 0; first < samples; first += members) {
        const row inverse = over(share, dot(amplitude + first, amplitude + first, members));
        for (int sample = first; sample < first + members; sample++) {
            const row weight = times(times(amplitude[sample], amplitude[sample]), inverse);
            strengths[sample] = times(times(strengths[sample], weight), factor);
            exponent = multiply_add(all(of_variance[sample]), weight, exponent);
        }
    }
    multiply(out.value, matrix_of(head->patches, head->observables * head->patch_cells, samples), strengths);
    exponent = multiply_add(all(of_variance[samples + 1]), logarithm(plus(all(1), seen.sharpness)), exponent);
    for (int observable = 0; observable < head->observables; observable++)
        out.deviation[observable] = exponential(times(all((real)0.5), smaller(all(largest_exponent), exponent)));
}

/* The first `count` table entries of one sample per site, which wins a race of exponential clocks. */
KERNEL void draw_sample(row *drawn, int count, const qmcl_head *head, const row *weights,
                        const uint64_t *keys, const tile *own)
{
    double best_speed[LANES] = {0};
    int64_t winner[LANES] = {0};
    for (int sample = 0; sample < head->samples; sample++) {
        real weight[LANES];
        to_lanes(weight, weights[sample]);
        for (int lane = 0; lane < own->count; lane++) {
            const double uniform = qmcl_uniform(qmcl_mix(keys[lane], (uint64_t)sample));
            /* A clock runs for at least 1 - uniform, which rules out most samples without a logarithm. */
            if (weight[lane] > best_speed[lane] * (1 - uniform) && weight[lane] / -log(uniform) > best_speed[lane]) {
                best_speed[lane] = weight[lane] / -log(uniform);
                winner[lane] = sample;
            }
        }
    }
    for (int i = 0; i < count; i++) {
        real lanes[LANES];
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] = ((const real *)head->table)[(1 + (int64_t)i) * head->samples + winner[lane]];
        drawn[i] = from_lanes(lanes);
    }
}

/* √f of a Gaussian effect about the fluxes that were drawn, half as wide as the fluxes spread under the state. */
KERNEL void outcome_effect(row *effect, const qmcl_head *head, int observables, const row *moments,
                           const row *outcome)
{
    for (int sample = 0; sample < head->samples; sample++)
        effect[sample] = all(0);
    for (int observable = 0; observable < observables; observable++) {
        const real *fluxes = (const real *)head->table + (1 + (int64_t)observable) * head->samples;
        const row square = times(outcome[observable], outcome[observable]);
        const row least_variance = multiply_add(all((real)1e-12), square, all((real)1e-30));
        const row rate = over(all(-1), plus(sample_variance(head, observables, moments, observable), least_variance));
        for (int sample = 0; sample < head->samples; sample++) {
            const row gap = minus(all(fluxes[sample]), outcome[observable]);
            effect[sample] = multiply_add(times(gap, gap), rate, effect[sample]);
        }
    }
    for (int sample = 0; sample < head->samples; sample++)
        effect[sample] = effect_of(effect[sample]);
}
