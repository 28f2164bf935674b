/* One step of a closure. */
#include "closure.h"

#include <math.h>
#include <string.h>

static int64_t result_values(const qmcl_closure *closure)
{
    return closure->buffers.density - closure->buffers.terms;
}

static void measure_equation(qmcl_closure *closure, const qmcl_job *job)
{
    const qmcl_kernels *kernels = closure->kernels;
    const int64_t tiles = qmcl_groups(closure->sites.size, kernels->tile_sites);
    closure->buffers.restarts += qmcl_run(closure, job, kernels->close_tile, tiles);
    if (job->draws && closure->model->equation.draws == QMCL_DRAWS_RESIDUAL)
        qmcl_add_residual(closure, job);
}

static void measure_data(qmcl_closure *closure, qmcl_job *job)
{
    const qmcl_kernels *kernels = closure->kernels;
    const int64_t tiles = qmcl_groups(closure->reads.size, kernels->tile_sites);
    for (int64_t i = 0; i < closure->padded.size; i++)
        job->masked |= closure->buffers.valid[i] == 0;
    memset(closure->buffers.terms, 0, (size_t)result_values(closure) * sizeof(double));
    for (job->view = 0; job->view < closure->model->views; job->view++) {
        qmcl_run(closure, job, kernels->scale_line, closure->padded.lines);
        for (job->head = 0; job->head < closure->model->info.outputs; job->head++) {
            qmcl_run(closure, job, kernels->read_tile, tiles);
            qmcl_run(closure, job, kernels->lay_line, closure->sites.lines);
        }
    }
}

int qmcl_closure_measure(qmcl_closure *closure, int64_t step, int64_t warmed, int draws)
{
    qmcl_job job = {.step = step, .draws = draws, .continues_residual = step > warmed};
    if (closure->model->from_data)
        measure_data(closure, &job);
    else
        measure_equation(closure, &job);
    return closure->model->info.needs_sum ? qmcl_remove_means(closure) : 1;
}

/* Measure the caller's inputs, unless `code` has already found a fault in the call. */
static int take_step(qmcl_closure *closure, const qmcl_array *inputs, int draws, int code, qmcl_error *error)
{
    if (!code)
        code = qmcl_take_inputs(closure, inputs, error);
    if (code) {
        if (closure->model->info.needs_sum)
            qmcl_spoil_means(closure);
        return code;
    }
    if (!qmcl_closure_measure(closure, closure->step, closure->warmed, draws))
        return qmcl_fail(error, QMCL_NOT_FINITE, "the outputs have no mean: they overflow, or another box has failed");
    const int64_t count = result_values(closure);
    int all_finite = 1;
    for (int64_t i = 0; i < count; i++)
        all_finite &= qmcl_is_finite(&closure->buffers.terms[i]);
    if (!all_finite)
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
        code = take_step(closure, inputs, 1, code, error);
    if (code)
        return code;
    if (results)
        qmcl_give_results(closure, results);
    closure->step++;
    return qmcl_succeed(error);
}

int qmcl_closure_warm_up(qmcl_closure *closure, const qmcl_array *inputs, qmcl_error *error)
{
    if (!closure)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the closure must not be NULL");
    const int code = take_step(closure, inputs, 0, QMCL_OK, error);
    if (code)
        return code;
    closure->warmed = ++closure->step;
    return qmcl_succeed(error);
}
