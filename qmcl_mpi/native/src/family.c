/* Which member of a family each cell belongs to. The package's domain/family.py explains it, and is the reference. */
#include "closure.h"

#include <float.h>
#include <math.h>
#include <string.h>

static const double TOLERANCE = 1e-3, TINY = 1e-300;
enum { NARROWEST, TIME_STEP, FIRST_WIDTH }; /* the bases of a number's powers */
enum { LOW, HIGH, FADING_DISTANCE, RANGE_VALUES };

void qmcl_read_family(qmcl_reader *reader, qmcl_model *model)
{
    if (!qmcl_read_whole(reader, "is_family", 0, 1))
        return;
    qmcl_family read = {.reference = qmcl_read_doubles(reader, "reference", 2)};
    read.dimensions = qmcl_read_doubles(reader, "dimensions", 2 * model->info.inputs);
    read.parameters = qmcl_read_whole(reader, "parameters", 0, QMCL_MOST_VARIABLES);
    read.parameter_names = qmcl_read_names(reader, "parameter_names", read.parameters);
    read.parameter_values = qmcl_read_doubles(reader, "parameter_values", read.parameters);
    const int numbers = read.numbers = qmcl_read_whole(reader, "numbers", 0, QMCL_MOST_VARIABLES);
    read.number_parameters = qmcl_read_wholes(reader, "number_parameters", numbers, -1, read.parameters - 1);
    read.powers = qmcl_read_doubles(reader, "number_powers", numbers * (FIRST_WIDTH + model->info.axes));
    read.ranges = qmcl_read_doubles(reader, "number_ranges", numbers * RANGE_VALUES);
    read.varies = qmcl_read_wholes(reader, "number_varies", numbers, 0, 1);
    qmcl_family *family = qmcl_reserve(reader, 1, sizeof *family);
    if (!family)
        return;
    for (int i = 0; i < numbers; i++)
        read.inputs += read.varies[i];
    *family = read;
    model->family = family;
}

/* Positive numbers are compared by their ratios. */
static double measured(const double *range, double value)
{
    return range[LOW] > 0 ? log(fmax(value, TINY)) : value;
}

/* The planes of one cell, which lie `stride` apart. */
static void fill_cell(double *factors, int64_t stride, const qmcl_closure *closure, const double *bases)
{
    const qmcl_model *model = closure->model;
    const qmcl_family *family = model->family;
    const int count = FIRST_WIDTH + model->info.axes;
    double coverage = 1;
    for (int number = 0; number < family->numbers; number++) {
        const double *range = family->ranges + RANGE_VALUES * number;
        const int parameter = family->number_parameters[number];
        double value = parameter < 0 ? 1 : closure->parameters[parameter];
        for (int base = 0; base < count; base++)
            value *= pow(bases[base], family->powers[number * count + base]);
        const double own = measured(range, value), low = measured(range, range[LOW]), high = measured(range, range[HIGH]);
        coverage = fmin(coverage, fmax(0, 1 + TOLERANCE - fmax(low - own, own - high) / range[FADING_DISTANCE]));
        if (family->varies[number]) {
            *factors = fmin(fmax((2 * own - low - high) / (high - low), -1), 1);
            factors += stride;
        }
    }
    const double length = bases[NARROWEST] / family->reference[NARROWEST];
    const double time = bases[TIME_STEP] / family->reference[TIME_STEP];
    for (int input = 0; input < model->info.inputs; input++, factors += stride)
        *factors = pow(length, family->dimensions[2 * input]) * pow(time, family->dimensions[2 * input + 1]);
    factors[QMCL_TERM_GAIN * stride] = (model->info.gives_fluxes && model->flux_width == 0 ? length : 1) / time;
    factors[QMCL_COVERAGE * stride] = coverage;
}

static int64_t plane_count(const qmcl_model *model)
{
    return model->family->inputs + model->info.inputs + QMCL_LAST_FACTORS;
}

static void fill_factors(qmcl_closure *closure)
{
    const qmcl_info *info = &closure->model->info;
    const int64_t size = closure->padded.size, planes = plane_count(closure->model);
    double *factors = closure->buffers.factors, bases[FIRST_WIDTH + 3] = {0};
    bases[TIME_STEP] = closure->box.time_step != 0 ? closure->box.time_step : info->time_step;
    for (int64_t cell = 0; cell < size; cell++) {
        int is_like_the_last = cell > 0;
        bases[NARROWEST] = DBL_MAX;
        for (int axis = 0; axis < info->axes; axis++) {
            const double width = closure->widths[axis * size + cell];
            is_like_the_last &= width == bases[FIRST_WIDTH + axis];
            bases[FIRST_WIDTH + axis] = width;
            bases[NARROWEST] = fmin(bases[NARROWEST], width);
        }
        for (int64_t plane = 0; is_like_the_last && plane < planes; plane++)
            factors[plane * size + cell] = factors[plane * size + cell - 1];
        if (!is_like_the_last)
            fill_cell(factors + cell, size, closure, bases);
    }
}

void qmcl_start_family(qmcl_closure *closure)
{
    const qmcl_model *model = closure->model;
    const int64_t size = closure->padded.size;
    closure->parameters = qmcl_allocate(&closure->pool, model->family->parameters, sizeof(double));
    closure->widths = qmcl_allocate(&closure->pool, (double)model->info.axes * (double)size, sizeof(double));
    closure->buffers.factors = qmcl_allocate(&closure->pool, (double)plane_count(model) * (double)size, sizeof(double));
    if (closure->pool.exhausted)
        return;
    for (int i = 0; i < model->family->parameters; i++)
        closure->parameters[i] = model->family->parameter_values[i];
    for (int axis = 0; axis < model->info.axes; axis++) {
        const double given = closure->box.spacing[axis];
        for (int64_t cell = 0; cell < size; cell++)
            closure->widths[axis * size + cell] = given != 0 ? given : model->info.spacing[axis];
    }
    fill_factors(closure);
}

static int check_family(const qmcl_closure *closure, const void *argument, qmcl_error *error)
{
    if (!closure || !argument)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the closure and what is to be set must not be NULL");
    if (!closure->model->family)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "this model was trained for one problem, and not for a family");
    return QMCL_OK;
}

int qmcl_closure_set_parameter(qmcl_closure *closure, const char *name, double value, qmcl_error *error)
{
    const int code = check_family(closure, name, error);
    if (code)
        return code;
    if (!qmcl_is_finite(&value))
        return qmcl_fail(error, QMCL_NOT_FINITE, "the parameter %.64s is NaN or infinite", name);
    const qmcl_family *family = closure->model->family;
    for (int i = 0; i < family->parameters; i++) {
        if (strcmp(name, family->parameter_names[i]) == 0) {
            closure->parameters[i] = value;
            fill_factors(closure);
            return qmcl_succeed(error);
        }
    }
    return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the family has no parameter %.64s; model.txt lists its own", name);
}

/* Into the padded state, which is free between calls. */
static int take_widths(qmcl_closure *closure, const qmcl_array *widths, qmcl_error *error)
{
    const double *copy = closure->buffers.padded;
    const int code = qmcl_take_padded(closure, widths, "a width", closure->buffers.padded, error);
    for (int64_t cell = 0; !code && cell < closure->padded.size; cell++)
        if (!qmcl_is_finite(&copy[cell]) || copy[cell] <= 0)
            return qmcl_fail(error, QMCL_BAD_ARGUMENT, "widths must be positive, in the ghosts too, not %g", copy[cell]);
    return code;
}

int qmcl_closure_set_spacing(qmcl_closure *closure, const qmcl_array *widths, qmcl_error *error)
{
    int code = check_family(closure, widths, error);
    if (code)
        return code;
    const int64_t size = closure->padded.size;
    /* All are checked first, so that bad ones leave the old. */
    for (int is_checked = 0; size > 0 && is_checked <= 1; is_checked++) {
        for (int axis = 0; axis < closure->model->info.axes; axis++) {
            if ((code = take_widths(closure, &widths[axis], error)))
                return code;
            if (is_checked)
                memcpy(closure->widths + axis * size, closure->buffers.padded, (size_t)size * sizeof(double));
        }
    }
    closure->has_spacing = 1;
    fill_factors(closure);
    return qmcl_succeed(error);
}

double qmcl_closure_coverage(const qmcl_closure *closure)
{
    double least = 1;
    for (int64_t cell = 0; closure && closure->model->family && cell < closure->padded.size; cell++)
        least = fmin(least, qmcl_last_factor(closure, QMCL_COVERAGE)[cell]);
    return least;
}
