/* Random draws. Each is a hash of the seed, the member, the global place and the step, so no box matters. */
#include "closure.h"

#include <math.h>

/* Fold a cell's global index into a hash. Along an axis that is not periodic, `shift` keeps it from being negative. */
static uint64_t mix_cell(uint64_t hash, const qmcl_closure *closure, int axis, int64_t cell, int shift)
{
    const int64_t index = closure->box.first[axis] + cell, period = closure->box.period[axis];
    return qmcl_mix(hash, (uint64_t)(period ? (index % period + period) % period : index + shift));
}

uint64_t qmcl_sample_key(const qmcl_closure *closure, int64_t site, int view, int64_t step)
{
    qmcl_place place = qmcl_line(&closure->reads, site / closure->reads.extent[2]);
    place.cell[2] += site % closure->reads.extent[2];
    uint64_t hash = qmcl_mix(0, closure->model->seed);
    hash = qmcl_mix(hash, (uint64_t)closure->buffers.member_numbers[place.member]);
    for (int axis = qmcl_first_axis(closure->model); axis < 3; axis++)
        hash = mix_cell(hash, closure, axis, place.cell[axis], 0);
    hash = qmcl_mix(hash, (uint64_t)view);
    return qmcl_mix(0, qmcl_mix(qmcl_mix(0, hash), (uint64_t)step));
}

/* The standard normal quantile: formula 26.2.23 of Abramowitz and Stegun, and one correction of fourth order. */
static double normal_quantile(double probability)
{
    const double root_of_two = 1.4142135623730951, root_of_two_pi = 2.5066282746310002;
    const double tail = probability < 0.5 ? probability : 1 - probability;
    const double t = sqrt(-2 * log(tail));
    const double numerator = 2.515517 + t * (0.802853 + t * 0.010328);
    const double denominator = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308));
    const double x = numerator / denominator - t;
    const double u = (tail - 0.5 * erfc(-x / root_of_two)) * root_of_two_pi * exp(0.5 * x * x);
    const double lower = x + u * (1 + u * (x / 2 + u * ((1 + 2 * x * x) / 6 + u * x * (7 + 6 * x * x) / 24)));
    return probability < 0.5 ? lower : -lower;
}

/* Independent normal numbers on one line around the sites, for all outputs. */
static int64_t draw_line(const qmcl_closure *closure, const qmcl_job *job, int64_t line, void *scratch)
{
    (void)scratch;
    const qmcl_layout *around = &closure->around;
    const qmcl_place place = qmcl_line(around, line);
    for (int output = 0; output < closure->model->info.outputs; output++) {
        uint64_t of_line = qmcl_mix(qmcl_mix(0, closure->model->seed), (uint64_t)output);
        of_line = qmcl_mix(of_line, (uint64_t)closure->buffers.member_numbers[place.member]);
        for (int axis = qmcl_first_axis(closure->model); axis < 2; axis++)
            of_line = mix_cell(of_line, closure, axis, place.cell[axis], QMCL_NOISE_REACH);
        double *normal = closure->normal + output * around->size + line * around->extent[2];
        for (int64_t i = 0; i < around->extent[2]; i++) {
            const uint64_t key = mix_cell(of_line, closure, 2, place.cell[2] + i, QMCL_NOISE_REACH);
            normal[i] = normal_quantile(qmcl_uniform(qmcl_mix(qmcl_mix(0, key), (uint64_t)job->step)));
        }
    }
    return 0;
}

/* Smooth one output of one member along every axis, in place: each result goes to the first cell that it took in. */
static int64_t smooth_member(const qmcl_closure *closure, const qmcl_job *job, int64_t index, void *scratch)
{
    (void)job, (void)scratch;
    const qmcl_layout *around = &closure->around;
    const int first_axis = qmcl_first_axis(closure->model);
    double *values = closure->normal + index * around->member_stride;
    for (int axis = first_axis; axis < 3; axis++) {
        const double *taps = closure->model->noise_smoothing + (axis - first_axis) * QMCL_NOISE_TAPS;
        const int64_t stride = around->stride[axis];
        for (int64_t i = 0; i < around->member_stride - (QMCL_NOISE_TAPS - 1) * stride; i++) {
            double total = 0;
            for (int tap = 0; tap < QMCL_NOISE_TAPS; tap++)
                total += taps[tap] * values[i + tap * stride];
            values[i] = total;
        }
    }
    return 0;
}

/* Mix the outputs' draws on one line of sites, move the residual on, and add it to the terms. */
static int64_t add_line(const qmcl_closure *closure, const qmcl_job *job, int64_t line, void *scratch)
{
    (void)scratch;
    const qmcl_model *model = closure->model;
    const qmcl_layout *sites = &closure->sites, *around = &closure->around;
    const int outputs = closure->model->info.outputs;
    const double kept = pow(model->noise_persistence, closure->model->info.hold), renewed = sqrt(1 - kept * kept);
    qmcl_place place = qmcl_line(sites, line);
    for (int axis = 0; axis < 3; axis++)
        place.cell[axis] -= around->margin[axis];
    const double *normal = closure->normal + qmcl_index(around, place);
    for (int output = 0; output < outputs; output++) {
        for (int64_t i = 0; i < sites->extent[2]; i++) {
            double fresh = 0;
            for (int other = 0; other < outputs; other++)
                fresh += model->noise_mixing[output * outputs + other] * normal[other * around->size + i];
            const int64_t at = output * sites->size + line * sites->extent[2] + i;
            double *residual = &closure->buffers.residual[at];
            *residual = job->continues_residual ? kept * *residual + renewed * fresh : fresh;
            closure->buffers.terms[at] += model->noise_scale[output] * *residual * closure->deviation[at];
        }
    }
    return 0;
}

void qmcl_add_residual(const qmcl_closure *closure, const qmcl_job *job)
{
    if (closure->sites.size == 0)
        return;
    qmcl_run(closure, job, draw_line, closure->around.lines);
    qmcl_run(closure, job, smooth_member, closure->model->info.outputs * closure->box.members);
    qmcl_run(closure, job, add_line, closure->sites.lines);
}
