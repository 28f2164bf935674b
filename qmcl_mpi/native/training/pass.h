/* A window's way there and back. Each window_*.c includes this for one set of instructions. */
#include "../src/instructions.h"
#include "window.h"

#include <float.h>
#include <math.h>

#if defined(INSTRUCTIONS_PLAIN) || QMCL_HAS_AVX

#define DOUBLE_PRECISION 0
enum { VECTORS = 2 }; /* the sites of a window come in powers of two */

#include "../src/kernels/target.h"
#include "../src/kernels/rows.h"
#include "../src/kernels/functions.h"
#include "../src/kernels/products.h"

#include "head.h"
#include "scheme.h"

/* On the way back, most arrays hold the gradient of what they held on the way there. */
typedef struct {
    float *error, *start, *stepped, *push; /* (field, cell); the error has margins */
    float *pulls;                          /* (step, field, cell): the errors that count */
    float *padded, *terms;
    row *raw, *answers, *spare, *tapes;
} workspace;

static float *take_values(row_supply *supply, int64_t count)
{
    return (float *)take_rows(supply, qmcl_groups(count, LANES));
}

static workspace divide(row_supply *supply, const qmcl_plan *plan, int64_t steps)
{
    const int64_t values = plan->fields * plan->cells;
    workspace work;
    take_values(supply, plan->margin);
    work.error = take_values(supply, values + plan->margin);
    work.start = take_values(supply, values);
    work.stepped = take_values(supply, values);
    work.push = take_values(supply, values);
    work.pulls = take_values(supply, steps * values);
    work.padded = take_values(supply, plan->padded_values);
    work.terms = take_values(supply, plan->terms * plan->cells);
    work.raw = take_rows(supply, plan->tiles * plan->features);
    work.answers = take_rows(supply, plan->tiles * plan->observables);
    work.spare = take_rows(supply, 2 * (plan->features + 2));
    work.tapes = take_rows(supply, steps * plan->tiles * tape_rows(plan));
    return work;
}

static int64_t scratch_bytes(const qmcl_plan *plan, int64_t steps)
{
    row_supply counter = {NULL, 0};
    divide(&counter, plan, steps);
    return counter.used * (int64_t)sizeof(row);
}

static inline tape tape_at(const workspace *work, const qmcl_plan *plan, int64_t step, int64_t tile)
{
    return take_tape(&(row_supply){work->tapes, (step * plan->tiles + tile) * tape_rows(plan)}, plan);
}

static inline void clear(void *values, int64_t count)
{
    memset(values, 0, (size_t)count * sizeof(float));
}

/* Returns the step's cost. */
KERNEL double step_there(const workspace *work, const qmcl_plan *plan, const qmcl_truth *truth, int64_t step)
{
    const int64_t values = plan->fields * plan->cells, terms = plan->terms * plan->cells;
    memcpy(work->padded, truth->state + step * plan->padded_values, (size_t)plan->padded_values * sizeof(float));
    add_product(work->padded, plan->with_ghosts, work->error);
    memcpy(work->raw, plan->tags, (size_t)(plan->tiles * plan->features) * sizeof(row));
    add_product((float *)work->raw, plan->reading, work->padded);
    for (int64_t tile = 0; tile < plan->tiles; tile++) {
        const tape own = tape_at(work, plan, step, tile);
        answer(&own, plan, work->raw + tile * plan->features);
        memcpy(work->answers + tile * plan->observables, own.answers, (size_t)plan->observables * sizeof(row));
    }
    for (int64_t i = 0; i < terms; i++)
        work->terms[i] = -truth->terms[step * terms + i];
    add_product(work->terms, plan->averaging, (const float *)work->answers);
    clear(work->push, values);
    add_product(work->push, plan->change, work->terms);
    const float *jacobian = truth->jacobian + step * jacobian_values(plan);
    take_step(work->error, plan, jacobian, work->push, work->start, work->stepped);

    float *pull = work->pulls + step * values;
    for (int64_t field = 0; field < plan->fields; field++) {
        for (int64_t i = field * plan->cells; i < (field + 1) * plan->cells; i++) {
            work->error[i] += truth->defect[step * values + i];
            pull[i] = plan->counted[field] * work->error[i];
        }
    }
    row squares = all(0);
    for (int64_t i = 0; i < values; i += LANES)
        squares = multiply_add(load(pull + i, values - i), load(pull + i, values - i), squares);
    return (double)sum_of_lanes(squares.part[0] + squares.part[1]);
}

/* The error at the window's start needs no gradient. */
KERNEL void step_back(const workspace *work, const qmcl_plan *plan, const qmcl_truth *truth, int64_t step)
{
    const int64_t values = plan->fields * plan->cells;
    const float *jacobian = truth->jacobian + step * jacobian_values(plan);
    for (int64_t i = 0; i < values; i++)
        work->error[i] += work->pulls[step * values + i];
    take_step_back(work->error, work->push, plan, jacobian, work->start, work->stepped);
    clear(work->terms, plan->terms * plan->cells);
    add_transposed_product(work->terms, plan->change, work->push);
    clear(work->answers, plan->tiles * plan->observables * LANES);
    add_transposed_product((float *)work->answers, plan->averaging, work->terms);
    for (int64_t tile = 0; tile < plan->tiles; tile++) {
        const tape own = tape_at(work, plan, step, tile);
        row *grad_raw = step ? work->raw + tile * plan->features : NULL;
        answer_back(grad_raw, &own, plan, work->answers + tile * plan->observables, work->spare);
    }
    if (step) {
        clear(work->padded, plan->padded_values);
        add_transposed_product(work->padded, plan->reading, (const float *)work->raw);
        add_transposed_product(work->error, plan->with_ghosts, work->padded);
    }
}

KERNEL void run(const qmcl_plan *plan, const qmcl_truth *truths, const float *errors, int64_t windows, int64_t steps,
                const qmcl_outcome *outcome, void *scratch)
{
    const workspace work = divide(&(row_supply){scratch, 0}, plan, steps);
    const int64_t values = plan->fields * plan->cells, tapes = steps * plan->tiles, stride = tape_rows(plan);
    const int64_t experts = plan->experts, queries = plan->features + 2;
    const int64_t coefficients = plan->observables * plan->regressors;
    const tape first = tape_at(&work, plan, 0, 0);
    for (int64_t window = 0; window < windows; window++) {
        clear(work.error - plan->margin, values + 2 * plan->margin); /* of any NaN that another window has left */
        memcpy(work.error, errors + window * values, (size_t)values * sizeof *errors);
        outcome->costs[window] = 0;
        for (int64_t step = 0; step < steps; step++)
            outcome->costs[window] += step_there(&work, plan, truths + window, step);
        clear(work.error, values);
        for (int64_t step = steps - 1; step >= 0; step--)
            step_back(&work, plan, truths + window, step);
        float *grad_keys = outcome->grad_keys + window * experts * queries;
        float *grad_table = outcome->grad_table + window * coefficients * experts;
        sum_products(grad_keys, first.grad_exponents, experts, first.query, queries, tapes, stride);
        sum_products(grad_table, first.coefficients, coefficients, first.weights, experts, tapes, stride);
    }
}

const qmcl_window_pass PASS = {LANES, scratch_bytes, run};

#endif
