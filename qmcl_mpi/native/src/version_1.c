/* Weights of version 1 had one layout for a model with patches, and another for all others. Both become heads. */
#include "model.h"

#include <math.h>
#include <string.h>

static int *wholes(qmcl_reader *reader, int64_t count, int value)
{
    int *values = qmcl_reserve(reader, count, sizeof *values);
    for (int64_t i = 0; values && i < count; i++)
        values[i] = value;
    return values;
}

static double *doubles(qmcl_reader *reader, int64_t count, double value)
{
    double *values = qmcl_reserve(reader, count, sizeof *values);
    for (int64_t i = 0; values && i < count; i++)
        values[i] = value;
    return values;
}

/* All windows were alike, and the scaling took differences from their first cells. So these cannot take a mask. */
static void read_local_head(qmcl_reader *reader, qmcl_model *model, qmcl_head *head)
{
    const int inputs = head->windows = head->observables = model->info.inputs;
    const int64_t views = model->views;
    const int cells = qmcl_read_whole(reader, "stencil_cells", 1, QMCL_MOST_FEATURES / inputs);
    head->values = inputs * cells;
    head->features = qmcl_read_whole(reader, "features", head->values, head->values + 1);
    const int *shared = qmcl_read_offsets(reader, model, "offsets", views * cells, model->reach);
    int *offsets = wholes(reader, 3 * views * head->values, 0);
    for (int64_t window = 0; offsets && window < views * inputs; window++)
        memcpy(offsets + 3 * window * cells, shared + 3 * (window / inputs) * cells, 3 * (size_t)cells * sizeof(int));
    head->offsets = head->owners = offsets;
    head->window_sizes = wholes(reader, inputs, cells);
    head->window_anchors = wholes(reader, inputs, 0);
    head->gains = doubles(reader, head->features, 1);
    head->sources = qmcl_read_wholes(reader, "sources", views * inputs, 0, inputs - 1);
    head->signs = qmcl_read_doubles(reader, "signs", views * inputs);
    head->tags = qmcl_read_doubles(reader, "tags", head->features > head->values ? views : 0);
    qmcl_read_targets(reader, model, head);
    head->origins = wholes(reader, 3 * views * inputs, 0);
    head->units = doubles(reader, inputs, 1);
    head->patch_cells = 1;
    head->mean = qmcl_read_doubles(reader, "mean", head->features);
    head->scaling = qmcl_read_reals(reader, "scaling", (int64_t)head->features * head->features);
    qmcl_read_head(reader, head);
}

void qmcl_read_whitened_query(qmcl_reader *reader, qmcl_head *head)
{
    const int levels = qmcl_read_whole(reader, "levels", 0, head->features);
    head->log_gains = qmcl_read_doubles(reader, "bends", levels);
    int *is_level = wholes(reader, head->features, 0);
    double *size_weights = doubles(reader, head->features, 1);
    for (int i = 0; i < levels && !reader->code; i++)
        is_level[i] = 1, size_weights[i] = 0;
    head->is_level = is_level, head->size_weights = size_weights;
    head->least_size = 0.15, head->shape_length = sqrt(sqrt(head->features - levels));
}

/* A head begins as a copy of what all have in common. Its `sources` and `signs` are then still those of all inputs. */
static void read_windows(qmcl_reader *reader, const qmcl_model *model, qmcl_head *head, const double *spread)
{
    const int64_t inputs = model->info.inputs, views = model->views;
    const int windows = head->windows = qmcl_read_whole(reader, "stencils", 1, (int)inputs);
    const int *seen = qmcl_read_wholes(reader, "stencil_inputs", windows, 0, (int)inputs - 1);
    const int *sizes = qmcl_read_wholes(reader, "stencil_sizes", windows, 1, QMCL_MOST_FEATURES / windows);
    const int *relative = qmcl_read_wholes(reader, "relative", windows, 0, 1);
    for (int window = 0; window < windows && !reader->code; window++)
        head->values += sizes[window];
    head->coast_cells = qmcl_read_whole(reader, "coast_cells", 0, QMCL_MOST_FEATURES);
    const int features = head->regressors = head->features = head->values + head->coast_cells;
    head->offsets = qmcl_read_offsets(reader, model, "offsets", views * features, model->reach - model->patch_reach);
    head->owners = head->offsets;
    const double *given_weights = qmcl_read_doubles(reader, "size_weights", head->values);
    int *anchors = wholes(reader, windows, 0), *sources = wholes(reader, views * windows, 0);
    int *is_level = wholes(reader, features, 1);
    double *signs = doubles(reader, views * windows, 0), *size_weights = doubles(reader, features, 0);
    double *mean = doubles(reader, features, 0), *gains = doubles(reader, features, 1);
    for (int window = 0, i = 0; window < windows && !reader->code; window++) {
        anchors[window] = sizes[window] / 2;
        for (int cell = 0; cell < sizes[window]; cell++, i++) {
            is_level[i] = cell == anchors[window] && !head->scale_free;
            gains[i] = cell == anchors[window] && relative[window] ? 0 : 1 / spread[seen[window]];
            mean[i] = head->mean[seen[window]], size_weights[i] = given_weights[i];
        }
        for (int64_t view = 0; view < views; view++) {
            sources[view * windows + window] = head->sources[view * inputs + seen[window]];
            signs[view * windows + window] = head->signs[view * inputs + seen[window]];
        }
    }
    head->window_sizes = sizes, head->window_anchors = anchors, head->sources = sources, head->signs = signs;
    head->mean = mean, head->gains = gains, head->is_level = is_level, head->size_weights = size_weights;
    head->log_gains = doubles(reader, features, 0);
}

/* The keys gave the weights, and now give their roots. */
static void read_experts(qmcl_reader *reader, qmcl_head *head)
{
    const int64_t samples = head->samples = qmcl_read_whole(reader, "samples", 1, QMCL_MOST_SAMPLES);
    const int64_t count = samples * (head->features + 2);
    head->keys = qmcl_read_reals(reader, "keys_and_table", 2 * count);
    for (int64_t i = 0; head->keys && i < count; i++)
        reader->single_precision ? (void)(((float *)head->keys)[i] /= 2) : (void)(((double *)head->keys)[i] /= 2);
    if (head->keys)
        head->table = (const char *)head->keys + (size_t)count * (reader->single_precision ? 4 : 8);
    head->patches = qmcl_read_reals(reader, "patches", head->patch_cells * samples);
    head->ranges = qmcl_read_doubles(reader, "novelty_reach", head->scale_free ? 1 : 2 + head->windows);
    head->variance = qmcl_read_reals(reader, "variance", samples + 2);
}

static void read_patch_heads(qmcl_reader *reader, qmcl_model *model, qmcl_head *heads)
{
    const int64_t inputs = model->info.inputs, outputs = model->info.outputs, views = model->views;
    qmcl_head common = {.kernel = QMCL_JUMP_KERNEL, .measurement = QMCL_RANK_ONE, .shape_length = 1, .every = 1};
    common.scale_free = qmcl_read_whole(reader, "scale_free", 0, 1);
    common.least_size = common.scale_free ? 1e-12 : 0.5, common.observables = common.groups = 1;
    common.growth = qmcl_read_number(reader, "growth", 0, 4);
    common.mean = qmcl_read_doubles(reader, "mean", inputs + outputs);
    const double *spread = qmcl_read_doubles(reader, "spread", inputs + outputs);
    common.sources = qmcl_read_wholes(reader, "sources", views * inputs, 0, (int)inputs - 1);
    common.signs = qmcl_read_doubles(reader, "signs", views * inputs);
    const int *all_targets = qmcl_read_wholes(reader, "targets", views * outputs, 0, (int)outputs - 1);
    const double *target_signs = qmcl_read_doubles(reader, "target_signs", views * outputs);
    qmcl_read_places(reader, model);
    common.patch_cells = qmcl_read_whole(reader, "patch_cells", 1, QMCL_MOST_FEATURES);
    common.origins = qmcl_read_offsets(reader, model, "patch_offsets", views * common.patch_cells, model->patch_reach);
    for (int i = 0; i < outputs && !reader->code; i++) {
        int *targets = wholes(reader, views, 0);
        double *shares = doubles(reader, views, 0);
        for (int64_t view = 0; shares && view < views; view++) {
            targets[view] = all_targets[view * outputs + i];
            shares[view] = target_signs[view * outputs + i] / model->views;
        }
        heads[i] = common, heads[i].targets = targets, heads[i].shares = shares;
        heads[i].offset = common.mean[inputs + i], heads[i].units = spread + inputs + i;
        read_windows(reader, model, &heads[i], spread);
        read_experts(reader, &heads[i]);
    }
}

void qmcl_read_version_1(qmcl_reader *reader, qmcl_model *model)
{
    const int has_patches = model->takes_mask = qmcl_read_whole(reader, "from_data", 0, 1);
    qmcl_read_sizes(reader, model);
    model->heads = has_patches ? model->info.outputs : 1;
    model->head = qmcl_reserve(reader, model->heads, sizeof *model->head);
    if (model->head && has_patches) {
        read_patch_heads(reader, model, model->head);
    } else if (model->head) {
        qmcl_read_stepping(reader, model);
        read_local_head(reader, model, model->head);
        qmcl_read_draws(reader, model);
    }
}
