/* Loading a model, and the parts of it that all heads share. */
#include "closure.h"

#include <float.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_GHOSTS = 64, MOST_TERM_CELLS = 27 };

const int *qmcl_read_offsets(qmcl_reader *reader, const qmcl_model *model, const char *name, int64_t count, int reach)
{
    const int *offsets = qmcl_read_wholes(reader, name, 3 * count, -reach, reach);
    for (int64_t i = 0; offsets && i < count; i++)
        for (int axis = 0; axis < 3 - model->info.axes; axis++)
            qmcl_require(reader, offsets[3 * i + axis] == 0, "offsets must keep to the model's axes");
    return offsets;
}

void qmcl_read_sizes(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_info *info = &model->info;
    info->axes = qmcl_read_whole(reader, "axes", 1, 3);
    info->inputs = qmcl_read_whole(reader, "inputs", 1, QMCL_MOST_VARIABLES);
    info->outputs = qmcl_read_whole(reader, "outputs", 1, QMCL_MOST_VARIABLES);
    model->input_names = qmcl_read_names(reader, "input_names", info->inputs);
    model->output_names = qmcl_read_names(reader, "output_names", info->outputs);
    const double *spacing = qmcl_read_doubles(reader, "spacing", info->axes);
    if (spacing)
        memcpy(info->spacing, spacing, (size_t)info->axes * sizeof *spacing);
    model->views = qmcl_read_whole(reader, "views", 1, QMCL_MOST_VIEWS);
    model->reach = qmcl_read_whole(reader, "reach", 0, MOST_GHOSTS);
    info->ghosts = model->reach;
    info->single_precision = reader->single_precision = qmcl_read_whole(reader, "single_precision", 0, 1);
    info->hold = qmcl_read_whole(reader, "hold", 1, INT_MAX);
    model->fades = qmcl_read_whole(reader, "fades", 0, 1);
    model->gives_variance = qmcl_read_whole(reader, "gives_variance", 0, 1);
    model->novelty_limit = qmcl_read_number(reader, "novelty_limit", DBL_MIN, DBL_MAX);
}

void qmcl_read_stepping(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_info *info = &model->info;
    info->gives_fluxes = qmcl_read_whole(reader, "gives_fluxes", 0, model->reach > 0);
    qmcl_require(reader, !info->gives_fluxes || info->outputs % info->axes == 0, "each axis must have its fluxes");
    info->ghosts = qmcl_read_whole(reader, "ghosts", model->reach, model->reach + info->gives_fluxes);
    info->time_step = qmcl_read_number(reader, "time_step", 0, DBL_MAX);
    info->warm_up_steps = qmcl_read_whole(reader, "warm_up_steps", 0, INT_MAX);
    info->hands_over = qmcl_read_whole(reader, "hands_over", 0, model->fades);
}

void qmcl_read_places(qmcl_reader *reader, qmcl_model *model)
{
    model->centred = qmcl_read_wholes(reader, "centred", model->info.outputs, 0, !model->info.gives_fluxes);
    for (int i = 0; model->centred && i < model->info.outputs; i++)
        model->info.needs_sum |= model->centred[i];
    model->patch_reach = qmcl_read_whole(reader, "patch_reach", 0, model->reach);
}

void qmcl_read_draws(qmcl_reader *reader, qmcl_model *model)
{
    model->draws = qmcl_read_whole(reader, "draws", QMCL_NO_DRAWS, QMCL_DRAWS_RESIDUAL);
    const uint64_t high = (uint64_t)qmcl_read_number(reader, "seed_high", 0, UINT32_MAX);
    model->seed = high << 32 | (uint64_t)qmcl_read_number(reader, "seed_low", 0, UINT32_MAX);
    for (int i = 0; i < model->heads && model->draws == QMCL_DRAWS_SAMPLES && !reader->code; i++)
        qmcl_require(reader, model->head[i].measurement <= QMCL_LOCAL_LINEAR, "these experts cannot draw samples");
    if (model->draws == QMCL_DRAWS_RESIDUAL) {
        const int64_t outputs = model->info.outputs;
        model->noise_scale = qmcl_read_doubles(reader, "noise_scale", outputs);
        model->noise_persistence = qmcl_read_number(reader, "noise_persistence", -1, 1);
        model->noise_mixing = qmcl_read_doubles(reader, "noise_mixing", outputs * outputs);
        model->noise_smoothing = qmcl_read_doubles(reader, "noise_smoothing", model->info.axes * QMCL_NOISE_TAPS);
    }
}

static void read_model(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_read_sizes(reader, model);
    qmcl_read_stepping(reader, model);
    qmcl_read_places(reader, model);
    model->term_cells = qmcl_read_whole(reader, "term_cells", 1, MOST_TERM_CELLS);
    const int64_t term_cells = (int64_t)model->info.outputs * model->term_cells;
    model->term_offsets = qmcl_read_offsets(reader, model, "term_offsets", term_cells, model->reach);
    model->mask_input = qmcl_read_whole(reader, "mask_input", 0, model->info.inputs);
    model->takes_mask = !model->mask_input;
    model->heads = qmcl_read_whole(reader, "heads", 1, model->info.outputs);
    qmcl_read_family(reader, model);
    if (reader->version >= 3)
        qmcl_read_faces(reader, model);
    model->head = qmcl_reserve(reader, model->heads, sizeof *model->head);
    for (int i = 0; i < model->heads && !reader->code; i++) {
        qmcl_read_stencil(reader, model, &model->head[i]);
        qmcl_read_head(reader, &model->head[i]);
        qmcl_read_roughness(reader, &model->head[i]);
    }
    qmcl_read_draws(reader, model);
}

int qmcl_model_parse(const void *bytes, size_t size, qmcl_model **result, qmcl_error *error)
{
    if (result)
        *result = NULL;
    if (!bytes || !result)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the bytes and the place for the model must not be NULL");
    qmcl_model *model = calloc(1, sizeof *model);
    if (!model)
        return qmcl_fail(error, QMCL_NO_MEMORY, "there is no memory for the model");
    qmcl_reader reader;
    qmcl_start_reading(&reader, bytes, size, &model->pool, error);
    model->checksum = reader.checksum;
    (reader.version == 1 ? qmcl_read_version_1 : read_model)(&reader, model);
    const int code =
        qmcl_finish_reading(&reader) ? reader.code : qmcl_check_arithmetic(model->info.single_precision, error);
    if (code) {
        qmcl_model_free(model);
        return code;
    }
    *result = model;
    return qmcl_succeed(error);
}

/* The header comes first, so that a foreign or oversized file is never read whole. */
static int parse_file(FILE *file, qmcl_model **model, qmcl_error *error)
{
    unsigned char header[QMCL_HEADER_BYTES];
    size_t stated = 0, size = fread(header, 1, sizeof header, file);
    if (ferror(file))
        return qmcl_fail(error, QMCL_CANNOT_READ, "it cannot be read");
    int code = qmcl_check_header(header, size, &stated, error);
    if (code)
        return code;
    const size_t room = stated + 1; /* to notice a file that goes on */
    unsigned char *bytes = malloc(room);
    if (!bytes)
        return qmcl_fail(error, QMCL_NO_MEMORY, "there is no memory for its %zu bytes", stated);
    memcpy(bytes, header, size);
    size += fread(bytes + size, 1, room - size, file);
    if (ferror(file))
        code = qmcl_fail(error, QMCL_CANNOT_READ, "it cannot be read");
    else
        code = qmcl_model_parse(bytes, size, model, error);
    free(bytes);
    return code;
}

int qmcl_model_read(const char *path, qmcl_model **model, qmcl_error *error)
{
    if (model)
        *model = NULL;
    if (!path || !model)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the path and the place for the model must not be NULL");
    /* A long path gives up its beginning, so that the cause still fits into the message. */
    const char *shown = path + qmcl_most(0, (int64_t)strlen(path) - 100);
    FILE *file = fopen(path, "rb");
    if (!file)
        return qmcl_fail(error, QMCL_CANNOT_READ, "%s: it is missing, or cannot be opened", shown);
    qmcl_error cause;
    const int code = parse_file(file, model, &cause);
    fclose(file);
    return code ? qmcl_fail(error, code, "%s: %s", shown, cause.message) : qmcl_succeed(error);
}

void qmcl_model_free(qmcl_model *model)
{
    if (model)
        qmcl_release(&model->pool);
    free(model);
}

int qmcl_model_describe(const qmcl_model *model, qmcl_info *info, qmcl_error *error)
{
    if (!model || !info)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the model and the place for its description must not be NULL");
    *info = model->info;
    return qmcl_succeed(error);
}

const char *qmcl_model_input_name(const qmcl_model *model, int index)
{
    return model && index >= 0 && index < model->info.inputs ? model->input_names[index] : NULL;
}

const char *qmcl_model_output_name(const qmcl_model *model, int index)
{
    return model && index >= 0 && index < model->info.outputs ? model->output_names[index] : NULL;
}
