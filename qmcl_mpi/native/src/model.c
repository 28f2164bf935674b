/* Loading a model, and what both kinds of model have in common. */
#include "closure.h"

#include <float.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_GHOSTS = 64 };

const int *qmcl_read_offsets(qmcl_reader *reader, const qmcl_model *model, const char *name, int64_t count, int reach)
{
    const int *offsets = qmcl_read_wholes(reader, name, 3 * count, -reach, reach);
    for (int64_t i = 0; offsets && i < count; i++)
        for (int axis = 0; axis < 3 - model->info.axes; axis++)
            qmcl_require(reader, offsets[3 * i + axis] == 0, "offsets must keep to the model's axes");
    return offsets;
}

static void read_common(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_info *info = &model->info;
    model->from_data = qmcl_read_whole(reader, "from_data", 0, 1);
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
    read_common(&reader, model);
    if (model->from_data)
        qmcl_read_data_model(&reader, model);
    else
        qmcl_read_equation_model(&reader, model);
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
