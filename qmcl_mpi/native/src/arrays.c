/* Between the caller's arrays, in any memory order, and the closure's own. */
#include "closure.h"

#include <math.h>

enum { NO_FACES = -1 };

/* One of the caller's arrays on the three inner axes, from the box's first cell. */
typedef struct {
    double *first;
    int64_t stride[3], member_stride;
} view;

static double *element(const view *array, qmcl_place place)
{
    int64_t index = place.member * array->member_stride;
    for (int axis = 0; axis < 3; axis++)
        index += place.cell[axis] * array->stride[axis];
    return array->first + index;
}

static view view_of(const qmcl_closure *closure, const qmcl_array *array, int has_ghosts)
{
    view result = {array->data, {0, 0, 0}, array->member_stride};
    const int first_axis = qmcl_first_axis(closure->model);
    for (int axis = first_axis; axis < 3; axis++) {
        result.stride[axis] = array->stride[axis - first_axis];
        if (has_ghosts)
            result.first += (array->extent[axis - first_axis] - closure->box.cells[axis]) / 2 * result.stride[axis];
    }
    return result;
}

static void copy_line(double *to, int64_t to_stride, const double *from, int64_t from_stride, int64_t count)
{
    if (to_stride == 1 && from_stride == 1)
        memcpy(to, from, (size_t)count * sizeof *to);
    else
        for (int64_t i = 0; i < count; i++)
            to[i * to_stride] = from[i * from_stride];
}

/* A stride of zero is nearly always one that was forgotten. */
static int check_strides(const qmcl_closure *closure, const qmcl_array *array, const char *kind, const char *name,
                         qmcl_error *error)
{
    if (!array->data)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "%s%s has no data", kind, name);
    for (int axis = 0; axis < closure->model->info.axes; axis++)
        if (array->extent[axis] > 1 && array->stride[axis] == 0)
            return qmcl_fail(error, QMCL_BAD_ARGUMENT, "%s%s has no stride on axis %d", kind, name, axis);
    return QMCL_OK;
}

static int check_padded(const qmcl_closure *closure, const qmcl_array *array, const char *kind, const char *name,
                        qmcl_error *error)
{
    for (int axis = 0; axis < closure->model->info.axes; axis++) {
        const long long extent = array->extent[axis];
        const long long cells = closure->box.cells[qmcl_first_axis(closure->model) + axis];
        if (extent < cells + 2 * closure->ghosts || (extent - cells) % 2)
            return qmcl_fail(error, QMCL_BAD_ARGUMENT,
                             "%s%s has the extent %lld on axis %d, but needs %lld cells and on both sides equally "
                             "many ghosts, at least %d", kind, name, extent, axis, cells, closure->ghosts);
    }
    return check_strides(closure, array, kind, name, error);
}

/* Beyond the ghosts that the caller must give, the last of them is repeated. No result depends on those cells. */
static void copy_padded(const qmcl_closure *closure, const qmcl_array *array, double *padded)
{
    const qmcl_layout *layout = &closure->padded;
    const view source = view_of(closure, array, 1);
    int64_t last[3];
    for (int axis = 0; axis < 3; axis++)
        last[axis] = closure->box.cells[axis] + closure->ghosts - 1;
    for (int64_t line = 0; line < layout->lines; line++) {
        qmcl_place place = qmcl_line(layout, line);
        place.cell[0] = qmcl_least(place.cell[0], last[0]);
        place.cell[1] = qmcl_least(place.cell[1], last[1]);
        const double *from = element(&source, place);
        double *to = padded + line * layout->extent[2];
        const int64_t given = qmcl_least(layout->extent[2], last[2] - place.cell[2] + 1);
        copy_line(to, 1, from, source.stride[2], given);
        for (int64_t i = given; i < layout->extent[2]; i++)
            to[i] = to[given - 1];
    }
}

static int refuse_value(const qmcl_closure *closure, int input, const double *padded, qmcl_error *error)
{
    const qmcl_model *model = closure->model;
    int64_t index = 0;
    while (qmcl_is_finite(&padded[index]))
        index++;
    qmcl_place place = qmcl_line(&closure->padded, index / closure->padded.extent[2]);
    place.cell[2] += index % closure->padded.extent[2];
    long long cell[3] = {0, 0, 0};
    for (int axis = 0; axis < model->info.axes; axis++)
        cell[axis] = place.cell[qmcl_first_axis(model) + axis];
    return qmcl_fail(error, QMCL_NOT_FINITE,
                     "the input %s is NaN or infinite in cell (%lld, %lld, %lld) of the box, in member %lld",
                     model->input_names[input], cell[0], cell[1], cell[2], (long long)place.member);
}

int qmcl_take_inputs(qmcl_closure *closure, const qmcl_array *inputs, qmcl_error *error)
{
    const int64_t size = closure->padded.size;
    const double *valid = closure->buffers.valid;
    if (size == 0)
        return QMCL_OK;
    if (!inputs)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the inputs may be NULL only while the closure is holding");
    for (int input = 0; input < closure->model->info.inputs; input++) {
        const int code = check_padded(closure, &inputs[input], "the input ", closure->model->input_names[input], error);
        if (code)
            return code;
        double *padded = closure->buffers.padded + input * size;
        copy_padded(closure, &inputs[input], padded);
        for (int64_t i = 0; closure->has_land && closure->model->takes_mask && i < size; i++)
            if (valid[i] == 0)
                padded[i] = 0;
        if (!closure->kernels->all_finite(padded, size))
            return refuse_value(closure, input, padded, error);
    }
    return QMCL_OK;
}

int qmcl_take_padded(const qmcl_closure *closure, const qmcl_array *array, const char *name, double *padded,
                     qmcl_error *error)
{
    const int code = check_padded(closure, array, name, "", error);
    if (!code)
        copy_padded(closure, array, padded);
    return code;
}

int qmcl_closure_set_mask(qmcl_closure *closure, const qmcl_array *mask, qmcl_error *error)
{
    if (!closure || !closure->model->takes_mask)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the mask is one of the inputs, or the weights are too old for one");
    const int64_t size = closure->padded.size;
    double *copy = closure->buffers.padded; /* free between calls, so that a bad mask leaves the old one */
    if (mask && size > 0) {
        const int code = qmcl_take_padded(closure, mask, "the mask", copy, error);
        if (code)
            return code;
        for (int64_t i = 0; i < size; i++)
            if (copy[i] != 0 && copy[i] != 1)
                return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the mask must hold 0 and 1 alone, not %g", copy[i]);
    }
    closure->has_land = 0;
    for (int64_t i = 0; i < size; i++) {
        closure->buffers.valid[i] = mask ? copy[i] : 1;
        closure->has_land |= closure->buffers.valid[i] == 0;
    }
    return qmcl_succeed(error);
}

/* The inner axis along which an output has one more face than the box has cells. */
static int face_axis(const qmcl_closure *closure, int output)
{
    const qmcl_model *model = closure->model;
    return model->info.gives_fluxes && !closure->box.lower_faces_only ? qmcl_face_axis(model, output) : NO_FACES;
}

static int check_result(const qmcl_closure *closure, const qmcl_array *array, int faces_along, const char *kind,
                        const char *name, qmcl_error *error)
{
    for (int axis = 0; axis < closure->model->info.axes; axis++) {
        const int inner = qmcl_first_axis(closure->model) + axis;
        const long long extent = array->extent[axis], needed = closure->box.cells[inner] + (inner == faces_along);
        if (extent != needed)
            return qmcl_fail(error, QMCL_BAD_ARGUMENT, "%s%s has the extent %lld on axis %d, but needs %lld", kind,
                             name, extent, axis, needed);
    }
    if (closure->box.members > 1 && array->member_stride == 0)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "%s%s has no member_stride", kind, name);
    return check_strides(closure, array, kind, name, error);
}

int qmcl_check_results(const qmcl_closure *closure, const qmcl_results *results, qmcl_error *error)
{
    const qmcl_model *model = closure->model;
    if (results->variance && !model->gives_variance)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT,
                         "these weights give no variance; export them with --set forecast.uncertainty=true");
    if (closure->sites.size == 0)
        return QMCL_OK;
    const qmcl_array *const per_output[] = {results->terms, results->variance, results->trust};
    const char *const kinds[] = {"the output ", "the variance of ", "the trust in "};
    int code = results->novelty ? check_result(closure, results->novelty, NO_FACES, "the novelty", "", error) : QMCL_OK;
    for (int kind = 0; kind < 3; kind++)
        for (int output = 0; per_output[kind] && output < model->info.outputs && !code; output++)
            code = check_result(closure, &per_output[kind][output], face_axis(closure, output), kinds[kind],
                                model->output_names[output], error);
    return code;
}

/* The caller gets the values, or else their complement to one. */
static void copy_result(const qmcl_closure *closure, const double *values, int complement, const qmcl_array *array,
                        int faces_along)
{
    const view target = view_of(closure, array, 0);
    int64_t count[3];
    for (int axis = 0; axis < 3; axis++)
        count[axis] = closure->box.cells[axis] + (axis == faces_along);
    for (int64_t line = 0; line < closure->sites.lines; line++) {
        const qmcl_place place = qmcl_line(&closure->sites, line);
        if (place.cell[0] >= count[0] || place.cell[1] >= count[1])
            continue;
        const double *from = values + line * closure->sites.extent[2];
        double *to = element(&target, place);
        copy_line(to, target.stride[2], from, 1, count[2]);
        for (int64_t i = 0; complement && i < count[2]; i++)
            to[i * target.stride[2]] = 1 - from[i];
    }
}

void qmcl_give_results(const qmcl_closure *closure, const qmcl_results *results)
{
    const qmcl_buffers *own = &closure->buffers;
    if (closure->sites.size == 0)
        return;
    for (int output = 0; output < closure->model->info.outputs; output++) {
        const int64_t start = output * closure->sites.size;
        const int faces_along = face_axis(closure, output);
        if (results->terms)
            copy_result(closure, own->terms + start, 0, &results->terms[output], faces_along);
        if (results->variance)
            copy_result(closure, own->variance + start, 0, &results->variance[output], faces_along);
        if (results->trust)
            copy_result(closure, own->distrust + start, 1, &results->trust[output], faces_along);
    }
    if (results->novelty)
        copy_result(closure, own->novelty, 0, results->novelty, NO_FACES);
}

static int tendency_count(const qmcl_info *info)
{
    return info->gives_fluxes ? info->outputs / info->axes : info->outputs;
}

int qmcl_check_tendencies(const qmcl_closure *closure, const qmcl_array *tendencies, qmcl_error *error)
{
    const qmcl_model *model = closure->model;
    if (model->info.gives_fluxes && closure->box.lower_faces_only)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "a tendency needs all faces, so leave lower_faces_only at 0");
    if (closure->sites.size == 0)
        return QMCL_OK;
    if (!tendencies)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the tendencies must not be NULL");
    int code = QMCL_OK;
    for (int i = 0; i < tendency_count(&model->info) && !code; i++)
        code = check_result(closure, &tendencies[i], NO_FACES, "the tendency from ", model->output_names[i], error);
    return code;
}

void qmcl_give_tendencies(const qmcl_closure *closure, const qmcl_array *tendencies)
{
    const qmcl_info *info = &closure->model->info;
    if (!info->gives_fluxes) {
        qmcl_give_results(closure, &(qmcl_results){.terms = tendencies});
        return;
    }
    const int64_t *cells = closure->box.cells;
    const double zero = 0;
    for (int64_t line = 0; line < closure->sites.lines; line++) {
        const qmcl_place place = qmcl_line(&closure->sites, line);
        if (place.cell[0] >= cells[0] || place.cell[1] >= cells[1])
            continue;
        for (int field = 0; field < tendency_count(info); field++) {
            const view target = view_of(closure, &tendencies[field], 0);
            double *to = element(&target, place);
            copy_line(to, target.stride[2], &zero, 0, cells[2]);
            for (int output = field; output < info->outputs; output += tendency_count(info))
                qmcl_add_convergence(closure, output, place, to, target.stride[2]);
        }
    }
}
