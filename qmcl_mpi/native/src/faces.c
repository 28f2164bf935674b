/* Fluxes on the faces of the caller's cells: their widths, the walls, and the divergence.
 *
 * The package's domain/domain.py and coupling/widths.py are the reference.
 */
#include "closure.h"

#include <float.h>
#include <math.h>

enum { LOWER_END, UPPER_END, ENDS };

void qmcl_read_faces(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_info *info = &model->info;
    info->needs_spacing = qmcl_read_whole(reader, "stretched", 0, model->family != NULL);
    if (!info->gives_fluxes)
        return;
    model->flux_width = qmcl_read_number(reader, "flux_width", 0, DBL_MAX);
    model->shut = qmcl_read_wholes(reader, "shut", ENDS * info->outputs, 0, model->flux_width > 0);
    for (int i = 0; model->shut && i < ENDS * info->outputs; i++)
        info->has_walls |= model->shut[i];
    const int *coast_terms = qmcl_read_wholes(reader, "coast_terms", info->outputs, 0, 1);
    for (int i = 0; coast_terms && i < info->outputs; i++)
        if (coast_terms[i])
            model->coast_terms = coast_terms;
}

int qmcl_check_geometry(const qmcl_closure *closure, qmcl_error *error)
{
    const qmcl_model *model = closure->model;
    const qmcl_box *box = &closure->box;
    if (closure->sites.size == 0)
        return QMCL_OK;
    if (model->info.needs_spacing && !closure->has_spacing)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT,
                         "this model was trained on stretched cells; give their widths to qmcl_closure_set_spacing");
    for (int axis = 0; model->info.has_walls && axis < 3; axis++) {
        const long long end = box->first[axis] + box->cells[axis], whole = box->whole[axis];
        if (end > whole)
            return qmcl_fail(error, QMCL_BAD_ARGUMENT,
                             "this model has walls, so box.first and box.whole must place the box in the whole grid; "
                             "on axis %d it ends after cell %lld of %lld", axis - qmcl_first_axis(model), end, whole);
    }
    return QMCL_OK;
}

/* Along an inner axis, of a padded cell. An unknown spacing counts as 1. */
static double width(const qmcl_closure *closure, int axis, int64_t cell)
{
    const int model_axis = axis - qmcl_first_axis(closure->model);
    if (closure->widths)
        return closure->widths[model_axis * closure->padded.size + cell];
    const double spacing = closure->model->info.spacing[model_axis];
    return spacing != 0 ? spacing : 1;
}

/* Of a padded cell's section across an inner axis. */
static double area(const qmcl_closure *closure, int axis, int64_t cell)
{
    double product = 1;
    for (int other = qmcl_first_axis(closure->model); other < 3; other++)
        if (other != axis)
            product *= width(closure, other, cell);
    return product;
}

void qmcl_finish_fluxes(const qmcl_closure *closure, int terms_only)
{
    const qmcl_model *model = closure->model;
    const qmcl_layout *sites = &closure->sites;
    for (int output = 0; output < model->info.outputs; output++) {
        const int axis = qmcl_face_axis(model, output);
        const int *shut = model->shut + ENDS * output;
        for (int64_t line = 0; line < sites->lines; line++) {
            const qmcl_place start = qmcl_line(sites, line);
            const int64_t cell = qmcl_index(&closure->padded, start), below = cell - closure->padded.stride[axis];
            const int64_t at = output * sites->size + line * sites->extent[2];
            for (int64_t i = 0; i < sites->extent[2]; i++) {
                const int64_t face = closure->box.first[axis] + start.cell[axis] + (axis == 2) * i;
                double gain = fmin(width(closure, axis, cell + i), width(closure, axis, below + i)) / model->flux_width;
                if ((shut[LOWER_END] && face == 0) || (shut[UPPER_END] && face == closure->box.whole[axis]))
                    gain = 0;
                closure->buffers.terms[at + i] *= gain;
                if (!terms_only)
                    closure->buffers.variance[at + i] *= gain * gain;
            }
        }
    }
}

/* A face has the mean area of the cells beside it, so the sum of the result times the volumes is conserved. A flux on
 * a coast acts on the water alone.
 */
void qmcl_add_convergence(const qmcl_closure *closure, int output, qmcl_place start, double *line, int64_t stride)
{
    const int axis = qmcl_face_axis(closure->model, output);
    const double *lower = closure->buffers.terms + output * closure->sites.size + qmcl_index(&closure->sites, start);
    const double *upper = lower + closure->sites.stride[axis];
    const int64_t first_cell = qmcl_index(&closure->padded, start), apart = closure->padded.stride[axis];
    for (int64_t i = 0; i < closure->box.cells[2]; i++) {
        const int64_t cell = first_cell + i;
        double inflow = lower[i] - upper[i];
        if (closure->has_spacing) {
            const double section = area(closure, axis, cell);
            inflow = lower[i] * (section + area(closure, axis, cell - apart));
            inflow -= upper[i] * (section + area(closure, axis, cell + apart));
            inflow /= 2 * section;
        }
        line[i * stride] += closure->buffers.valid[cell] * inflow / width(closure, axis, cell);
    }
}
