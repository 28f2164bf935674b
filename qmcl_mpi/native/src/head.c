/* Reading one head of a model. */
#include "model.h"

#include <float.h>
#include <limits.h>

void qmcl_read_targets(qmcl_reader *reader, const qmcl_model *model, qmcl_head *head)
{
    const int64_t count = (int64_t)model->views * head->observables;
    head->targets = qmcl_read_wholes(reader, "targets", count, 0, model->info.outputs - 1);
    head->shares = qmcl_read_doubles(reader, "shares", count);
    head->draw_shares = qmcl_read_doubles(reader, "draw_shares", count);
}

void qmcl_read_stencil(qmcl_reader *reader, const qmcl_model *model, qmcl_head *head)
{
    const int64_t views = model->views;
    const int windows = head->windows = qmcl_read_whole(reader, "windows", 1, model->info.inputs);
    head->window_sizes = qmcl_read_wholes(reader, "window_sizes", windows, 1, QMCL_MOST_FEATURES / windows);
    head->window_anchors = qmcl_read_wholes(reader, "window_anchors", windows, 0, QMCL_MOST_FEATURES);
    for (int window = 0; window < windows && !reader->code; window++) {
        qmcl_require(reader, head->window_anchors[window] < head->window_sizes[window], "an anchor must be a cell");
        head->values += head->window_sizes[window];
    }
    head->coast_cells = qmcl_read_whole(reader, "coast_cells", 0, QMCL_MOST_FEATURES);
    const int cells = head->values + head->coast_cells;
    const int untagged = cells + qmcl_number_features(model);
    const int64_t features = head->features = qmcl_read_whole(reader, "features", untagged, untagged + 1);
    head->offsets = qmcl_read_offsets(reader, model, "offsets", views * cells, model->reach - model->patch_reach);
    head->owners = qmcl_read_offsets(reader, model, "owners", views * cells, model->reach - model->patch_reach);
    head->sources = qmcl_read_wholes(reader, "sources", views * windows, 0, model->info.inputs - 1);
    head->signs = qmcl_read_doubles(reader, "signs", views * windows);
    head->tags = qmcl_read_doubles(reader, "tags", features > untagged ? views : 0);
    const int answers = head->observables = qmcl_read_whole(reader, "observables", 1, model->info.outputs);
    qmcl_read_targets(reader, model, head);
    head->patch_cells = qmcl_read_whole(reader, "patch_cells", 1, QMCL_MOST_FEATURES / answers);
    const int64_t places = views * answers * head->patch_cells;
    head->origins = qmcl_read_offsets(reader, model, "origins", places, model->patch_reach);
    head->offset = qmcl_read_number(reader, "offset", -DBL_MAX, DBL_MAX);
    head->units = qmcl_read_doubles(reader, "units", answers);
    for (int i = 0; head->units && i < answers; i++)
        qmcl_require(reader, head->units[i] >= 0, "no unit may be negative");
    head->mean = qmcl_read_doubles(reader, "mean", features);
    head->gains = qmcl_read_doubles(reader, "gains", features);
    if (qmcl_read_whole(reader, "mixes", 0, 1))
        head->scaling = qmcl_read_reals(reader, "scaling", features * features);
}

static void read_query(qmcl_reader *reader, qmcl_head *head)
{
    int levels = 0;
    head->is_level = qmcl_read_wholes(reader, "is_level", head->features, 0, 1);
    for (int i = 0; head->is_level && i < head->features; i++)
        levels += head->is_level[i];
    head->log_gains = qmcl_read_doubles(reader, "log_gains", levels);
    head->size_weights = qmcl_read_doubles(reader, "size_weights", head->features);
    head->least_size = qmcl_read_number(reader, "least_size", DBL_MIN, 1);
    head->shape_length = qmcl_read_number(reader, "shape_length", 0, QMCL_MOST_FEATURES);
    head->scale_free = qmcl_read_whole(reader, "scale_free", 0, 1);
}

static void read_kernel(qmcl_reader *reader, qmcl_head *head)
{
    const int64_t features = head->features;
    head->anchors = qmcl_read_whole(reader, "anchors", 0, QMCL_MOST_SAMPLES);
    head->anchor_keys = qmcl_read_reals(reader, "anchor_keys", head->anchors * (features + 2));
    head->anchor_radii = qmcl_read_reals(reader, "anchor_radii", head->anchors);
    head->kernel = qmcl_read_whole(reader, "kernel", QMCL_GAUSSIAN_KERNEL, QMCL_JUMP_KERNEL);
    if (head->kernel == QMCL_JUMP_KERNEL) {
        (reader->version == 1 ? qmcl_read_whitened_query : read_query)(reader, head);
        head->sees_change = qmcl_read_whole(reader, "sees_change", 0, 1);
        head->change = qmcl_read_reals(reader, "change", head->sees_change * features * features);
    } else {
        head->references = qmcl_read_whole(reader, "references", 0, QMCL_MOST_SAMPLES);
        head->reference = qmcl_read_reals(reader, "reference", head->references * features);
        head->reference_unit = qmcl_read_number(reader, "reference_unit", DBL_MIN, DBL_MAX);
    }
    if (!head->anchors)
        head->ranges = qmcl_read_doubles(reader, "ranges", head->scale_free ? 1 : 2 + head->windows);
    head->regressors = head->features * (1 + head->sees_change);
    head->samples = qmcl_read_whole(reader, "samples", 1, QMCL_MOST_SAMPLES);
    head->keys = qmcl_read_reals(reader, "keys", (int64_t)head->samples * (head->regressors + 2));
    head->root_weights = qmcl_read_reals(reader, "root_weights", head->samples);
}

/* A flux that vanishes on uniform states has no intercept, and no slope along the levels. */
static int blank_coefficients(const qmcl_reader *reader, const qmcl_head *head)
{
    const int64_t per_coefficient = (int64_t)head->observables * head->samples;
    const int64_t count = (head->regressors + 1) * per_coefficient;
    const float *singles = head->table;
    const double *doubles = head->table;
    int64_t zeros = 0;
    for (; zeros < count; zeros++)
        if ((reader->single_precision ? singles[head->samples + zeros] : doubles[head->samples + zeros]) != 0)
            break;
    return (int)(zeros / per_coefficient);
}

static void read_experts(qmcl_reader *reader, qmcl_head *head)
{
    const int64_t samples = head->samples, observables = head->observables, both = observables + head->regressors;
    head->groups = 1;
    head->measurement = qmcl_read_whole(reader, "measurement", QMCL_EXPECTATION, QMCL_RANK_ONE);
    head->regularisation = qmcl_read_number(reader, "regularisation", 0, DBL_MAX);
    const int64_t moments[] = {
        [QMCL_EXPECTATION] = 1 + 2 * observables,
        [QMCL_LOCAL_LINEAR] = 1 + both + both * (both + 1) / 2,
        [QMCL_RIDGE] = 1 + (head->regressors + 3) * observables,
        [QMCL_BY_MATRIX] = 0,
        [QMCL_RANK_ONE] = head->regressors + 2,
    };
    qmcl_require(reader, moments[head->measurement] <= QMCL_MOST_SAMPLES, "the table must be of a sane width");
    head->moments = reader->code ? 0 : (int)moments[head->measurement];
    head->table = qmcl_read_reals(reader, "table", head->moments * samples);
    if (head->measurement == QMCL_RIDGE && !reader->code)
        head->blank_coefficients = blank_coefficients(reader, head);
    if (head->measurement == QMCL_RANK_ONE) {
        head->growth = qmcl_read_number(reader, "growth", 0, 4);
        head->groups = qmcl_read_whole(reader, "groups", 1, head->samples);
        qmcl_require(reader, reader->code || head->samples % head->groups == 0, "the groups must be of one size");
        head->patches = qmcl_read_reals(reader, "patches", observables * head->patch_cells * samples);
        head->variance = qmcl_read_reals(reader, "variance", samples + 2);
    }
}

static void read_basis(qmcl_reader *reader, qmcl_head *head)
{
    enum { MOST_FUNCTIONS = 1 << 20 };
    head->transfers = qmcl_read_whole(reader, "transfers", 0, 1);
    head->every = qmcl_read_whole(reader, "every", 1, head->transfers ? INT_MAX : 1);
    head->memory = qmcl_read_number(reader, "memory", 0, head->transfers);
    head->measures_projection = qmcl_read_whole(reader, "measures_projection", 0, 1);
    const int by_matrix = head->measurement == QMCL_BY_MATRIX;
    const int needs_basis = head->transfers || head->measures_projection;
    qmcl_require(reader, head->measures_projection || (head->every == 1 && !by_matrix), "this model must project");
    head->blocks = qmcl_read_whole(reader, "blocks", needs_basis, (int)qmcl_least(head->samples, MOST_FUNCTIONS));
    qmcl_block *blocks = qmcl_reserve(reader, head->blocks, sizeof *blocks);
    int samples_left = head->samples;
    for (int b = 0; b < head->blocks && !reader->code; b++) {
        qmcl_block *block = &blocks[b];
        block->samples = qmcl_read_whole(reader, "block_samples", 1, samples_left);
        block->functions = qmcl_read_whole(reader, "block_functions", 0, MOST_FUNCTIONS - head->functions);
        const int64_t functions = block->functions;
        block->basis = qmcl_read_reals(reader, "basis", block->samples * functions);
        block->transfer = qmcl_read_reals(reader, "transfer", head->transfers * functions * functions);
        const int64_t matrices = by_matrix * head->observables;
        block->observables = qmcl_read_reals(reader, "observables", matrices * functions * functions);
        samples_left -= block->samples;
        head->functions += block->functions;
    }
    qmcl_require(reader, head->blocks == 0 || samples_left == 0, "the blocks must hold all samples");
    head->block = blocks;
    head->uninformative = qmcl_read_reals(reader, "uninformative", head->functions);
}

void qmcl_read_head(qmcl_reader *reader, qmcl_head *head)
{
    read_kernel(reader, head);
    read_experts(reader, head);
    read_basis(reader, head);
    const int is_refined = head->kernel == QMCL_JUMP_KERNEL && !head->measures_projection;
    qmcl_require(reader, head->groups == 1 || !head->blocks, "groups of experts have no memory");
    const int has_rank_one = head->measurement == QMCL_RANK_ONE;
    qmcl_require(reader, has_rank_one ? is_refined : head->anchors && head->patch_cells == 1, "its parts must fit");
}

void qmcl_read_roughness(qmcl_reader *reader, qmcl_head *head)
{
    const int can_skip = head->measurement == QMCL_RIDGE && !head->blocks && !head->sees_change;
    head->rough_lines = qmcl_read_whole(reader, "rough_lines", 0, 3 * can_skip);
    const int64_t taps = QMCL_ROUGH_TAPS * head->rough_lines;
    int smallest_window = QMCL_MOST_FEATURES;
    for (int window = 0; window < head->windows && !reader->code; window++)
        smallest_window = (int)qmcl_least(smallest_window, head->window_sizes[window]);
    head->rough_cells = qmcl_read_wholes(reader, "rough_cells", taps, 0, smallest_window - 1);
    head->rough_weights = qmcl_read_doubles(reader, "rough_weights", head->windows * taps);
}
