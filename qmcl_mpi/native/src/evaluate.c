/* One step of a closure. */
#include "closure.h"

#include <math.h>
#include <string.h>

static int64_t result_values(const qmcl_closure *closure, int terms_only)
{
    return (terms_only ? closure->buffers.variance : closure->buffers.density) - closure->buffers.terms;
}

static void find_land(qmcl_closure *closure)
{
    const int64_t size = closure->padded.size, mask_input = closure->model->mask_input;
    double *valid = closure->buffers.valid;
    for (int64_t i = 0; mask_input && i < size; i++)
        valid[i] = closure->buffers.padded[(mask_input - 1) * size + i] > 0.5;
    closure->has_land = 0;
    for (int64_t i = 0; i < size; i++)
        closure->has_land |= valid[i] == 0;
}

static int measure(qmcl_closure *closure, int64_t step, int64_t warmed, int draws, int terms_only)
{
    const qmcl_model *model = closure->model;
    const qmcl_kernels *kernels = closure->kernels;
    const int64_t reads = closure->reads.size;
    qmcl_job job = {.step = step, .draws = draws, .continues_residual = step > warmed, .masked = closure->has_land,
                    .terms_only = terms_only, .density = closure->buffers.density,
                    .last_stencil = closure->buffers.last_stencil};
    memset(closure->buffers.terms, 0, (size_t)result_values(closure, terms_only) * sizeof(double));
    if (closure->deviation)
        memset(closure->deviation, 0, (size_t)(model->info.outputs * closure->sites.size) * sizeof(double));
    for (job.head = model->head; job.head < model->head + model->heads; job.head++) {
        for (job.view = 0; job.view < model->views; job.view++) {
            job.count = job.head->rough_lines ? kernels->list_rough_sites(closure, &job, 0, closure->scratch) : reads;
            const int64_t tiles = qmcl_groups(job.count, kernels->tile_sites);
            closure->buffers.restarts += qmcl_run(closure, &job, kernels->read_tile, tiles);
            qmcl_run(closure, &job, kernels->scatter_line, closure->sites.lines);
            job.density += job.head->transfers * job.head->functions * reads;
            job.last_stencil += job.head->sees_change * job.head->features * reads;
        }
    }
    if (draws && model->draws == QMCL_DRAWS_RESIDUAL)
        qmcl_add_residual(closure, &job);
    return model->info.needs_sum ? qmcl_remove_means(closure) : 1;
}

int qmcl_closure_measure(qmcl_closure *closure, int64_t step, int64_t warmed, int draws)
{
    find_land(closure);
    return measure(closure, step, warmed, draws, 0);
}

/* Results that are held may be asked for in a later call. */
static int needs_terms_only(const qmcl_closure *closure, const qmcl_results *results)
{
    const int asks_for_more = results && (results->variance || results->trust || results->novelty);
    return !asks_for_more && closure->model->info.hold == 1 && !closure->deviation;
}

/* Measure the caller's inputs, unless `code` has already found a fault in the call. */
static int take_step(qmcl_closure *closure, const qmcl_array *inputs, int draws, int terms_only, int code,
                     qmcl_error *error)
{
    if (!code)
        code = qmcl_check_geometry(closure, error);
    if (!code)
        code = qmcl_take_inputs(closure, inputs, error);
    if (code) {
        if (closure->model->info.needs_sum)
            qmcl_spoil_means(closure);
        return code;
    }
    if (closure->model->mask_input)
        find_land(closure);
    if (!measure(closure, closure->step, closure->warmed, draws, terms_only))
        return qmcl_fail(error, QMCL_NOT_FINITE, "the outputs have no mean: they overflow, or another box has failed");
    if (closure->model->flux_width > 0)
        qmcl_finish_fluxes(closure, terms_only);
    if (!closure->kernels->all_finite(closure->buffers.terms, result_values(closure, terms_only)))
        return qmcl_fail(error, QMCL_NOT_FINITE,
                         "the closure overflows; are the units those of training? Reset or restore it to go on");
    return QMCL_OK;
}

int qmcl_closure_is_holding(const qmcl_closure *closure)
{
    return closure && (closure->step - closure->warmed) % closure->model->info.hold > 0;
}

int qmcl_closure_evaluate(qmcl_closure *closure, const qmcl_array *inputs, const qmcl_results *results,
                          qmcl_error *error)
{
    if (!closure)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the closure must not be NULL");
    int code = results ? qmcl_check_results(closure, results, error) : QMCL_OK;
    if (!qmcl_closure_is_holding(closure))
        code = take_step(closure, inputs, 1, needs_terms_only(closure, results), code, error);
    if (code)
        return code;
    if (results)
        qmcl_give_results(closure, results);
    closure->step++;
    return qmcl_succeed(error);
}

int qmcl_closure_tendency(qmcl_closure *closure, const qmcl_array *inputs, const qmcl_array *tendencies,
                          qmcl_error *error)
{
    if (!closure)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the closure must not be NULL");
    int code = qmcl_check_tendencies(closure, tendencies, error);
    if (!qmcl_closure_is_holding(closure))
        code = take_step(closure, inputs, 1, needs_terms_only(closure, NULL), code, error);
    if (code)
        return code;
    qmcl_give_tendencies(closure, tendencies);
    closure->step++;
    return qmcl_succeed(error);
}

int qmcl_closure_warm_up(qmcl_closure *closure, const qmcl_array *inputs, qmcl_error *error)
{
    if (!closure)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the closure must not be NULL");
    const int code = take_step(closure, inputs, 0, 0, QMCL_OK, error);
    if (code)
        return code;
    closure->warmed = ++closure->step;
    return qmcl_succeed(error);
}
