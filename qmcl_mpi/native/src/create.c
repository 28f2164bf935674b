/* Building a closure for a box. */
#include "closure.h"

#include <math.h>
#include <stdlib.h>

static const int64_t MOST_CELLS = INT64_C(1) << 40;
static const double SPACING_TOLERANCE = 1e-3;

/* A family takes any size that makes sense. */
static int differs(const qmcl_model *model, double given, double trained)
{
    if (model->family)
        return !qmcl_is_finite(&given) || given < 0;
    return given != 0 && trained != 0 &&
           (!qmcl_is_finite(&given) || fabs(given - trained) > SPACING_TOLERANCE * fabs(trained));
}

static int check_box(const qmcl_model *model, const qmcl_box *box, qmcl_error *error)
{
    const qmcl_info *info = &model->info;
    double padded_cells = box->members > 0 ? (double)box->members : 1;
    for (int axis = 0; axis < info->axes; axis++) {
        const long long cells = box->cells[axis], first = box->first[axis], period = box->period[axis];
        if (cells < 0 || period < 0 || first < 0 || first > MOST_CELLS || period > MOST_CELLS)
            return qmcl_fail(error, QMCL_BAD_ARGUMENT,
                             "axis %d cannot have %lld cells from cell %lld on, with the period %lld", axis, cells,
                             first, period);
        if (differs(model, box->spacing[axis], info->spacing[axis]))
            return qmcl_fail(error, QMCL_BAD_ARGUMENT, "wrong spacing on axis %d: %g, but the model needs %g", axis,
                             box->spacing[axis], info->spacing[axis]);
        padded_cells *= (double)cells + 2 * info->ghosts + 1;
    }
    if (differs(model, box->time_step, info->time_step))
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "wrong time step: %g, but the model needs %g", box->time_step,
                         info->time_step);
    if (box->members < 0 || box->first_member < 0 || box->first_member > MOST_CELLS || box->threads < 0)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "members, first_member or threads is out of range");
    if (padded_cells > (double)MOST_CELLS)
        return qmcl_fail(error, QMCL_NO_MEMORY, "there is no memory for a box of %g cells", padded_cells);
    return QMCL_OK;
}

static qmcl_box on_inner_axes(const qmcl_model *model, const qmcl_box *given)
{
    qmcl_box box = *given;
    for (int axis = 0; axis < 3; axis++) {
        const int own = axis - qmcl_first_axis(model);
        box.cells[axis] = own < 0 ? 1 : given->cells[own];
        box.first[axis] = own < 0 ? 0 : given->first[own];
        box.whole[axis] = own < 0 ? 1 : given->whole[own];
        box.period[axis] = own < 0 ? 0 : given->period[own];
    }
    box.members = qmcl_most(1, given->members);
    box.threads = qmcl_thread_count(given->threads);
    return box;
}

/* Complete a layout from its margins and extents. */
static qmcl_layout with_strides(const qmcl_closure *closure, qmcl_layout layout)
{
    const int64_t *cells = closure->box.cells;
    const int is_empty = cells[0] == 0 || cells[1] == 0 || cells[2] == 0;
    layout.stride[2] = 1;
    layout.stride[1] = layout.extent[2];
    layout.stride[0] = layout.extent[1] * layout.stride[1];
    layout.member_stride = layout.extent[0] * layout.stride[0];
    layout.lines = is_empty ? 0 : closure->box.members * layout.extent[0] * layout.extent[1];
    layout.size = layout.lines * layout.extent[2];
    return layout;
}

/* The box with `below` and `above` more cells on each of the model's axes. */
static qmcl_layout layout_of(const qmcl_closure *closure, int below, int above)
{
    qmcl_layout layout = {.size = 0};
    for (int axis = 0; axis < 3; axis++) {
        const int is_used = axis >= qmcl_first_axis(closure->model);
        layout.margin[axis] = is_used * below;
        layout.extent[axis] = closure->box.cells[axis] + is_used * (below + above);
    }
    return with_strides(closure, layout);
}

static qmcl_layout read_sites(qmcl_closure *closure, int extra)
{
    const int reach = closure->model->patch_reach;
    qmcl_layout layout = layout_of(closure, reach, reach + extra);
    for (int axis = 0; axis < 3; axis++) {
        closure->wraps[axis] &= closure->box.cells[axis] >= reach && !extra;
        if (closure->wraps[axis]) {
            layout.margin[axis] = 0;
            layout.extent[axis] = closure->box.cells[axis];
        }
    }
    return with_strides(closure, layout);
}

static void *allocate(qmcl_closure *closure, int64_t count, int64_t size, size_t item_size)
{
    return qmcl_allocate(&closure->pool, (double)count * (double)size, item_size);
}

static void allocate_state(qmcl_closure *closure)
{
    const qmcl_model *model = closure->model;
    const int64_t outputs = model->info.outputs, sites = closure->sites.size, reads = closure->reads.size;
    int64_t density = 0, last_stencil = 0;
    for (const qmcl_head *head = model->head; head < model->head + model->heads; head++) {
        density += (int64_t)head->transfers * model->views * head->functions;
        last_stencil += (int64_t)head->sees_change * model->views * head->features;
    }
    const int64_t per_site = 3 * outputs + 1 + (model->draws == QMCL_DRAWS_RESIDUAL ? outputs : 0);
    qmcl_buffers *buffers = &closure->buffers;
    buffers->terms = allocate(closure, per_site + density + last_stencil, reads, sizeof(double));
    if (!buffers->terms)
        return;
    buffers->variance = buffers->terms + outputs * sites;
    buffers->distrust = buffers->variance + outputs * sites;
    buffers->novelty = buffers->distrust + outputs * sites;
    buffers->density = buffers->novelty + sites;
    buffers->last_stencil = buffers->density + density * reads;
    buffers->residual = buffers->last_stencil + last_stencil * reads;
    buffers->state_values = per_site * sites + (density + last_stencil) * reads;
}

/* A thread's scratch memory holds the rows of a tile, or two lines of sites in double precision. */
static void allocate_work(qmcl_closure *closure)
{
    const qmcl_kernels *kernels = closure->kernels;
    const qmcl_model *model = closure->model;
    int64_t planes = 0, values = 4 * closure->reads.extent[2], skips = 0;
    for (const qmcl_head *head = model->head; head < model->head + model->heads; head++) {
        skips |= head->rough_lines > 0;
        planes = qmcl_most(planes, 2 + (int64_t)head->observables * (1 + head->patch_cells));
        values = qmcl_most(values, kernels->scratch_rows(head) * kernels->tile_sites);
    }
    closure->answers = allocate(closure, planes, closure->reads.size + kernels->tile_sites, kernels->real_size);
    closure->scratch_bytes = QMCL_ALIGNMENT * qmcl_groups(values * (int64_t)kernels->real_size, QMCL_ALIGNMENT);
    closure->scratch = allocate(closure, closure->box.threads, closure->scratch_bytes, 1);
    closure->rough_sites = allocate(closure, skips, closure->reads.size, sizeof *closure->rough_sites);
    closure->sums = allocate(closure, 1, qmcl_sum_count(closure), sizeof(int64_t));
}

static void allocate_all(qmcl_closure *closure)
{
    const qmcl_model *model = closure->model;
    const qmcl_box *box = &closure->box;
    qmcl_buffers *buffers = &closure->buffers;
    /* A box's last faces are the lower faces of one more layer of sites. */
    const int extra = model->info.gives_fluxes && !box->lower_faces_only;
    closure->ghosts = extra ? model->info.ghosts : model->reach;
    closure->sites = layout_of(closure, 0, extra);
    closure->reads = read_sites(closure, extra);
    closure->padded = layout_of(closure, model->reach, model->reach + extra);
    buffers->padded = allocate(closure, model->info.inputs, closure->padded.size, sizeof(double));
    buffers->valid = allocate(closure, 1, closure->padded.size, sizeof(double));
    for (int64_t i = 0; buffers->valid && i < closure->padded.size; i++)
        buffers->valid[i] = 1;
    buffers->member_numbers = allocate(closure, 1, box->members, sizeof(int64_t));
    for (int64_t member = 0; buffers->member_numbers && member < box->members; member++)
        buffers->member_numbers[member] = box->first_member + member;
    allocate_state(closure);
    allocate_work(closure);
    if (model->draws == QMCL_DRAWS_RESIDUAL) {
        closure->around = layout_of(closure, QMCL_NOISE_REACH, QMCL_NOISE_REACH + extra);
        closure->normal = allocate(closure, model->info.outputs, closure->around.size, sizeof(double));
        closure->deviation = allocate(closure, model->info.outputs, closure->sites.size, sizeof(double));
    }
}

static int create(const qmcl_model *model, const qmcl_box *box, int may_wrap, qmcl_closure **result, qmcl_error *error)
{
    if (result)
        *result = NULL;
    if (!model || !box || !result)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the model, the box and the place for the closure must not be NULL");
    const int code = check_box(model, box, error);
    if (code)
        return code;
    const qmcl_kernels *kernels = qmcl_choose_kernels(box->instructions, model->info.single_precision);
    if (!kernels)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "this processor lacks the instructions that were asked for");
    qmcl_closure *closure = calloc(1, sizeof *closure);
    if (closure) {
        closure->model = model;
        closure->kernels = kernels;
        closure->box = on_inner_axes(model, box);
        for (int axis = 0; axis < 3; axis++)
            closure->wraps[axis] = may_wrap && closure->box.cells[axis] == closure->box.period[axis];
        allocate_all(closure);
        if (model->family)
            qmcl_start_family(closure);
    }
    if (!closure || closure->pool.exhausted) {
        qmcl_closure_free(closure);
        return qmcl_fail(error, QMCL_NO_MEMORY, "there is no memory for the closure");
    }
    *result = closure;
    return qmcl_succeed(error);
}

int qmcl_closure_create(const qmcl_model *model, const qmcl_box *box, qmcl_closure **result, qmcl_error *error)
{
    return create(model, box, 0, result, error);
}

int qmcl_closure_create_wrapping(const qmcl_model *model, const qmcl_box *box, qmcl_closure **result, qmcl_error *error)
{
    return create(model, box, 1, result, error);
}

void qmcl_closure_free(qmcl_closure *closure)
{
    if (closure)
        qmcl_release(&closure->pool);
    free(closure);
}

const char *qmcl_closure_instructions(const qmcl_closure *closure)
{
    return closure ? closure->kernels->name : NULL;
}

qmcl_buffers *qmcl_closure_buffers(qmcl_closure *closure)
{
    return &closure->buffers;
}
