/* The linearised scheme, and the sparse matrices around it. Arrays are (field, cell). */

INLINE void add_run(float *restrict out, const float *restrict in, int length, float factor)
{
    enum { CHUNK = 8 }; /* most runs are the lines of a window, and too short for the compiler's own vector loop */
    int i = 0;
    for (; i + CHUNK <= length; i += CHUNK) {
        float sums[CHUNK];
        for (int k = 0; k < CHUNK; k++)
            sums[k] = out[i + k] + factor * in[i + k];
        memcpy(out + i, sums, sizeof sums);
    }
    for (; i < length; i++)
        out[i] += factor * in[i];
}

KERNEL void add_product(float *out, qmcl_sparse sparse, const float *in)
{
    for (const qmcl_diagonal *run = sparse.runs; run < sparse.runs + sparse.count; run++)
        add_run(out + run->to, in + run->from, run->length, run->factor);
}

KERNEL void add_transposed_product(float *out, qmcl_sparse sparse, const float *in)
{
    for (const qmcl_diagonal *run = sparse.runs; run < sparse.runs + sparse.count; run++)
        add_run(out + run->from, in + run->to, run->length, run->factor);
}

/* The lanes beyond `count` are zero. */
INLINE row load(const float *values, int64_t count)
{
    if (count >= LANES)
        return from_lanes(values);
    float lanes[LANES] = {0};
    memcpy(lanes, values, (size_t)count * sizeof *values);
    return from_lanes(lanes);
}

INLINE void store(float *values, row a, int64_t count)
{
    if (count >= LANES)
        to_lanes(values, a);
    else
        memcpy(values, &a, (size_t)count * sizeof *values);
}

/* A stage's Euler step. The `jacobian` has only the changing fields, and `in` has the plan's margins. */
KERNEL void euler_step(float *out, const qmcl_plan *plan, const float *jacobian, const float *in)
{
    const int64_t cells = plan->cells, neighbours = plan->neighbours, count = plan->changing_fields;
    if (count < plan->fields)
        memset(out, 0, (size_t)(plan->fields * cells) * sizeof *out);
    for (int64_t field = 0; field < count; field++) {
        for (int64_t cell = 0; cell < cells; cell += LANES) {
            const float *weights = jacobian + field * count * neighbours * cells + cell;
            const int64_t left = cells - cell;
            row sum = all(0);
            for (int64_t other = 0; other < count; other++) {
                const float *errors = in + plan->changing[other] * cells + cell;
                for (int64_t i = 0; i < neighbours; i++, weights += cells)
                    sum = multiply_add(load(weights, left), load(errors + plan->distances[i], left), sum);
            }
            store(out + plan->changing[field] * cells + cell, sum, left);
        }
    }
}

/* `passed` is (neighbour, cell), with a margin of zeros before and after each neighbour. Adding into the neighbours'
 * own places instead would make each load wait for the store before it.
 */
KERNEL void euler_step_transposed(float *out, const qmcl_plan *plan, const float *jacobian, const float *in,
                                  float *passed)
{
    const int64_t cells = plan->cells, neighbours = plan->neighbours, count = plan->changing_fields;
    const int64_t spacing = cells + plan->margin, per_field = count * neighbours * cells;
    if (count < plan->fields)
        memset(out, 0, (size_t)(plan->fields * cells) * sizeof *out);
    for (int64_t other = 0; other < count; other++) {
        for (int64_t i = 0; i < neighbours; i++) {
            for (int64_t cell = 0; cell < cells; cell += LANES) {
                const float *weights = jacobian + (other * neighbours + i) * cells + cell;
                row sum = all(0);
                for (int64_t field = 0; field < count; field++, weights += per_field) {
                    const row gradient = load(in + plan->changing[field] * cells + cell, cells - cell);
                    sum = multiply_add(load(weights, cells - cell), gradient, sum);
                }
                store(passed + (other * neighbours + i) * spacing + cell, sum, cells - cell);
            }
        }
    }
    for (int64_t other = 0; other < count; other++) {
        for (int64_t cell = 0; cell < cells; cell += LANES) {
            row sum = all(0);
            const float *own = passed + other * neighbours * spacing + cell;
            for (int64_t i = 0; i < neighbours; i++, own += spacing)
                sum = plus(sum, load(own - plan->distances[i], cells - cell));
            store(out + plan->changing[other] * cells + cell, sum, cells - cell);
        }
    }
}

/* The `error` goes one step on, in place. `start` and `stepped` are scratch. */
KERNEL void take_step(float *error, const qmcl_plan *plan, const float *jacobian, const float *push, float *start,
                      float *stepped)
{
    const int64_t values = plan->fields * plan->cells;
    memcpy(start, error, (size_t)values * sizeof *error);
    for (int64_t stage = 0; stage < plan->stages; stage++) {
        const float kept = plan->kept[stage];
        euler_step(stepped, plan, jacobian, error);
        for (int64_t i = 0; i < values; i++)
            error[i] = kept * start[i] + (1 - kept) * (stepped[i] + push[i]);
    }
}

/* The `gradient` of a step's result becomes that of its start. The last three arrays are scratch. */
KERNEL void take_step_back(float *gradient, float *grad_push, const qmcl_plan *plan, const float *jacobian,
                           float *grad_start, float *weighted, float *passed)
{
    const int64_t values = plan->fields * plan->cells;
    memset(grad_start, 0, (size_t)values * sizeof *gradient);
    memset(grad_push, 0, (size_t)values * sizeof *gradient);
    for (int64_t stage = plan->stages - 1; stage >= 0; stage--) {
        const float kept = plan->kept[stage];
        for (int64_t i = 0; i < values; i++) {
            grad_start[i] += kept * gradient[i];
            weighted[i] = (1 - kept) * gradient[i];
            grad_push[i] += weighted[i];
        }
        euler_step_transposed(gradient, plan, jacobian, weighted, passed);
    }
    for (int64_t i = 0; i < values; i++)
        gradient[i] += grad_start[i];
}
