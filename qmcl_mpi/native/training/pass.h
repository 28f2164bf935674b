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
#include "land.h"
#include "scheme.h"

/* On the way back, most arrays hold the gradient of what they held on the way there. */
typedef struct {
    float *error, *start, *stepped, *push; /* (field, cell); the error has margins */
    float *pulls;                          /* (step, field, cell): the errors that count */
    float *padded, *terms, *gradient, *passed;
    row *raw, *answers, *spare, *tapes;
    float *valid_terms; /* followed by the valid cells. These two stay as they are throughout a window */
    row *valid_values;
} workspace;

static float *take_values(row_supply *supply, int64_t count)
{
    return (float *)take_rows(supply, qmcl_groups(count, LANES));
}

static inline int64_t key_count(const qmcl_plan *plan)
{
    return plan->experts * (plan->features + 2);
}

static inline int64_t table_count(const qmcl_plan *plan)
{
    return plan->experts * plan->observables * plan->regressors;
}

static workspace divide(row_supply *supply, const qmcl_plan *plan, int64_t steps)
{
    const int64_t values = plan->fields * plan->cells;
    workspace work;
    take_values(supply, plan->margin);
    work.error = take_values(supply, values + plan->margin);
    take_values(supply, plan->margin);
    work.passed = take_values(supply, plan->fields * plan->neighbours * (plan->cells + plan->margin));
    work.start = take_values(supply, values);
    work.stepped = take_values(supply, values);
    work.push = take_values(supply, values);
    work.pulls = take_values(supply, steps * values);
    work.padded = take_values(supply, plan->padded_values);
    work.terms = take_values(supply, plan->terms * plan->cells);
    work.gradient = take_values(supply, key_count(plan) + table_count(plan));
    work.raw = take_rows(supply, plan->tiles * plan->features);
    work.answers = take_rows(supply, plan->tiles * plan->observables);
    work.spare = take_rows(supply, 2 * (plan->features + 2));
    work.valid_terms = take_values(supply, plan->has_land * (plan->terms + 1) * plan->cells);
    work.valid_values = take_rows(supply, plan->has_land * plan->tiles * plan->features);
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

/* One true step of one window. */
typedef struct {
    const float *state, *terms, *jacobian, *defect, *within;
} true_step;

static inline true_step truth_at(const qmcl_minibatch *minibatch, int64_t window, int64_t step)
{
    const int64_t at = window * minibatch->window_stride + step * minibatch->step_stride;
    return (true_step){minibatch->state + at, minibatch->terms + at, minibatch->jacobian + at, minibatch->defect + at,
                       minibatch->within + at};
}

KERNEL void find_land(const workspace *work, const qmcl_plan *plan, true_step truth)
{
    const int64_t terms = (plan->terms + 1) * plan->cells;
    clear(work->valid_values, plan->tiles * plan->features * LANES);
    add_product((float *)work->valid_values, plan->valid_values, truth.state);
    clear(work->valid_terms, terms);
    add_product(work->valid_terms, plan->valid_terms, truth.state);
    for (int64_t i = 0; i < terms; i++)
        work->valid_terms[i] = work->valid_terms[i] > 0.99f;
}

/* A flux on a coast acts on the water alone. */
INLINE void keep_push_on_water(const workspace *work, const qmcl_plan *plan)
{
    for (int64_t field = 0; plan->has_land && field < plan->fields; field++)
        keep_where(work->push + field * plan->cells, work->valid_terms + plan->terms * plan->cells, plan->cells);
}

/* Returns the step's cost. */
KERNEL double step_there(const workspace *work, const qmcl_plan *plan, true_step truth, int64_t step)
{
    const int64_t values = plan->fields * plan->cells, terms = plan->terms * plan->cells;
    memcpy(work->padded, truth.state, (size_t)plan->padded_values * sizeof(float));
    add_product(work->padded, plan->with_ghosts, work->error);
    memcpy(work->raw, plan->tags, (size_t)(plan->tiles * plan->features) * sizeof(row));
    add_product((float *)work->raw, plan->reading, work->padded);
    for (int64_t tile = 0; tile < plan->tiles; tile++) {
        const tape own = tape_at(work, plan, step, tile);
        if (plan->has_land)
            fill_land(work->raw + tile * plan->features, plan, work->valid_values + tile * plan->features);
        answer(&own, plan, work->raw + tile * plan->features);
        memcpy(work->answers + tile * plan->observables, own.answers, (size_t)plan->observables * sizeof(row));
        if (plan->has_land)
            silence_land(work->answers + tile * plan->observables, plan, work->valid_values + tile * plan->features);
    }
    for (int64_t i = 0; i < terms; i++)
        work->terms[i] = -truth.terms[i];
    add_product(work->terms, plan->averaging, (const float *)work->answers);
    if (plan->has_land)
        keep_where(work->terms, work->valid_terms, terms);
    clear(work->push, values);
    add_product(work->push, plan->change, work->terms);
    keep_push_on_water(work, plan);
    take_step(work->error, plan, truth.jacobian, work->push, work->start, work->stepped);

    float *pull = work->pulls + step * values;
    for (int64_t field = 0; field < plan->fields; field++) {
        const int64_t first = field * plan->cells;
        for (int64_t i = first; i < first + plan->cells; i++)
            work->error[i] += truth.defect[i];
        if (plan->has_ends)
            keep_where(work->error + first, truth.within, plan->cells);
        for (int64_t i = first; i < first + plan->cells; i++)
            pull[i] = plan->counted[field] * work->error[i];
    }
    row squares = all(0);
    for (int64_t i = 0; i < values; i += LANES)
        squares = multiply_add(load(pull + i, values - i), load(pull + i, values - i), squares);
    return (double)sum_of_lanes(squares.part[0] + squares.part[1]);
}

/* The error at the window's start needs no gradient. */
KERNEL void step_back(const workspace *work, const qmcl_plan *plan, true_step truth, int64_t step)
{
    const int64_t values = plan->fields * plan->cells;
    for (int64_t i = 0; i < values; i++)
        work->error[i] += work->pulls[step * values + i];
    for (int64_t first = 0; plan->has_ends && first < values; first += plan->cells)
        keep_where(work->error + first, truth.within, plan->cells);
    take_step_back(work->error, work->push, plan, truth.jacobian, work->start, work->stepped, work->passed);
    keep_push_on_water(work, plan);
    clear(work->terms, plan->terms * plan->cells);
    add_transposed_product(work->terms, plan->change, work->push);
    if (plan->has_land)
        keep_where(work->terms, work->valid_terms, plan->terms * plan->cells);
    clear(work->answers, plan->tiles * plan->observables * LANES);
    add_transposed_product((float *)work->answers, plan->averaging, work->terms);
    for (int64_t tile = 0; tile < plan->tiles; tile++) {
        const tape own = tape_at(work, plan, step, tile);
        row *grad_raw = step ? work->raw + tile * plan->features : NULL;
        if (plan->has_land)
            silence_land(work->answers + tile * plan->observables, plan, work->valid_values + tile * plan->features);
        answer_back(grad_raw, &own, plan, work->answers + tile * plan->observables, work->spare);
        if (grad_raw && plan->has_land)
            fill_land_back(grad_raw, plan, work->valid_values + tile * plan->features);
    }
    if (step) {
        clear(work->padded, plan->padded_values);
        add_transposed_product(work->padded, plan->reading, (const float *)work->raw);
        add_transposed_product(work->error, plan->with_ghosts, work->padded);
    }
}

/* Half the gradient of the window's summed squares, from the tapes that the way back has left. */
KERNEL void gather_gradient(const workspace *work, const qmcl_plan *plan, int64_t steps)
{
    const int64_t tapes = steps * plan->tiles, stride = tape_rows(plan), experts = plan->experts;
    const tape first = tape_at(work, plan, 0, 0);
    float *of_table = work->gradient + key_count(plan);
    sum_products(work->gradient, first.grad_exponents, experts, first.query, plan->features + 2, tapes, stride);
    const int64_t coefficients = plan->observables * plan->regressors;
    sum_products(of_table, first.coefficients, coefficients, first.weights, experts, tapes, stride);
}

KERNEL int are_finite(const float *values, int64_t count)
{
    row zeros = all(0);
    for (int64_t i = 0; i < count; i += LANES)
        zeros = multiply_add(load(values + i, count - i), all(0), zeros);
    return sum_of_lanes(zeros.part[0] + zeros.part[1]) == 0;
}

KERNEL void add_rounded(double *restrict quanta, const float *restrict values, int64_t count, double factor)
{
    const double whole_from = 0x1.8p52; /* here the last bit of a double is worth 1 */
    for (int64_t i = 0; i < count; i++)
        quanta[i] += (factor * values[i] + whole_from) - whole_from;
}

KERNEL void run(const qmcl_plan *plan, const qmcl_minibatch *minibatch, double *losses, double *quanta, void *scratch)
{
    const int64_t steps = minibatch->steps, values = plan->fields * plan->cells, keys = key_count(plan);
    const workspace work = divide(&(row_supply){scratch, 0}, plan, steps);
    for (int64_t window = 0; window < minibatch->windows; window++) {
        clear(work.error, values);
        const float *errors = minibatch->errors + window * values;
        for (int64_t field = 0, at = 0; field < plan->fields; field++, at += plan->cells)
            add_run(work.error + at, errors + at, (int)plan->cells, plan->counted[field]);
        if (plan->has_land)
            find_land(&work, plan, truth_at(minibatch, window, 0));
        double squares = 0;
        for (int64_t step = 0; step < steps; step++)
            squares += step_there(&work, plan, truth_at(minibatch, window, step), step);
        clear(work.error, values);
        for (int64_t step = steps - 1; step >= 0; step--)
            step_back(&work, plan, truth_at(minibatch, window, step), step);
        gather_gradient(&work, plan, steps);

        const double count = (double)(steps * values), loss = squares / count;
        const int is_sound = isfinite(loss) && are_finite(work.gradient, keys + table_count(plan));
        losses[window] = is_sound ? loss : INFINITY;
        if (is_sound) {
            const double weight = 2 / count * minibatch->gains[window] / sqrt(loss + minibatch->loss_floor);
            add_rounded(quanta, work.gradient, keys, weight / plan->keys_quantum);
            add_rounded(quanta + keys, work.gradient + keys, table_count(plan), weight / plan->table_quantum);
        }
    }
}

const qmcl_window_pass PASS = {LANES, scratch_bytes, run};

#endif
