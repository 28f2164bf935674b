/* Reading a closure that was trained with an equation. Every size and index is checked here, and trusted later. */
#include "model.h"

#include <float.h>
#include <limits.h>

static void read_stencil(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_equation_model *own = &model->equation;
    const int inputs = model->info.inputs;
    const int64_t views = model->views;
    own->stencil_cells = qmcl_read_whole(reader, "stencil_cells", 1, QMCL_MOST_FEATURES / inputs);
    const int values = inputs * own->stencil_cells;
    own->features = qmcl_read_whole(reader, "features", values, values + 1);
    own->offsets = qmcl_read_offsets(reader, model, "offsets", views * own->stencil_cells, model->reach);
    own->sources = qmcl_read_wholes(reader, "sources", views * inputs, 0, inputs - 1);
    own->signs = qmcl_read_doubles(reader, "signs", views * inputs);
    own->tags = qmcl_read_doubles(reader, "tags", own->features > values ? views : 0);
    own->targets = qmcl_read_wholes(reader, "targets", views * inputs, 0, model->info.outputs - 1);
    own->shares = qmcl_read_doubles(reader, "shares", views * inputs);
    own->draw_shares = qmcl_read_doubles(reader, "draw_shares", views * inputs);
}

static void read_effect(qmcl_reader *reader, qmcl_equation_model *own)
{
    const int64_t features = own->features;
    own->mean = qmcl_read_doubles(reader, "mean", features);
    own->scaling = qmcl_read_reals(reader, "scaling", features * features);
    own->anchors = qmcl_read_whole(reader, "anchors", 1, QMCL_MOST_SAMPLES);
    own->anchor_keys = qmcl_read_reals(reader, "anchor_keys", own->anchors * (features + 2));
    own->anchor_radii = qmcl_read_reals(reader, "anchor_radii", own->anchors);
    own->kernel = qmcl_read_whole(reader, "kernel", QMCL_GAUSSIAN_KERNEL, QMCL_JUMP_KERNEL);
    if (own->kernel == QMCL_JUMP_KERNEL) {
        own->levels = qmcl_read_whole(reader, "levels", 0, own->features);
        own->bends = qmcl_read_doubles(reader, "bends", own->levels);
        own->sees_change = qmcl_read_whole(reader, "sees_change", 0, 1);
        own->change = qmcl_read_reals(reader, "change", own->sees_change * features * features);
    } else {
        own->references = qmcl_read_whole(reader, "references", 0, QMCL_MOST_SAMPLES);
        own->reference = qmcl_read_reals(reader, "reference", own->references * features);
        own->reference_unit = qmcl_read_number(reader, "reference_unit", DBL_MIN, DBL_MAX);
    }
    own->regressors = own->features * (1 + own->sees_change);
    own->samples = qmcl_read_whole(reader, "samples", 1, QMCL_MOST_SAMPLES);
    own->keys = qmcl_read_reals(reader, "keys", (int64_t)own->samples * (own->regressors + 2));
    own->root_weights = qmcl_read_reals(reader, "root_weights", own->samples);
}

static void read_measurement(qmcl_reader *reader, qmcl_equation_model *own, int64_t inputs)
{
    own->measurement = qmcl_read_whole(reader, "measurement", QMCL_EXPECTATION, QMCL_BY_MATRIX);
    own->regularisation = qmcl_read_number(reader, "regularisation", 0, DBL_MAX);
    const int64_t both = inputs + own->regressors;
    const int64_t moments[] = {
        [QMCL_EXPECTATION] = 1 + 2 * inputs,
        [QMCL_LOCAL_LINEAR] = 1 + both + both * (both + 1) / 2,
        [QMCL_RIDGE] = 1 + (own->regressors + 3) * inputs,
        [QMCL_BY_MATRIX] = 0,
    };
    qmcl_require(reader, moments[own->measurement] <= QMCL_MOST_SAMPLES, "the table must be of a sane width");
    own->moments = reader->code ? 0 : (int)moments[own->measurement];
    own->table = qmcl_read_reals(reader, "table", (int64_t)own->moments * own->samples);
}

static void read_basis(qmcl_reader *reader, qmcl_equation_model *own, int64_t inputs)
{
    enum { MOST_FUNCTIONS = 1 << 20 };
    own->transfers = qmcl_read_whole(reader, "transfers", 0, 1);
    own->every = qmcl_read_whole(reader, "every", 1, own->transfers ? INT_MAX : 1);
    own->memory = qmcl_read_number(reader, "memory", 0, own->transfers);
    own->measures_projection = qmcl_read_whole(reader, "measures_projection", 0, 1);
    const int by_matrix = own->measurement == QMCL_BY_MATRIX;
    const int needs_basis = own->transfers || own->measures_projection;
    qmcl_require(reader, own->measures_projection || (own->every == 1 && !by_matrix), "this model must project");
    own->blocks = qmcl_read_whole(reader, "blocks", needs_basis, (int)qmcl_least(own->samples, MOST_FUNCTIONS));
    qmcl_block *blocks = qmcl_reserve(reader, own->blocks, sizeof *blocks);
    int samples_left = own->samples;
    for (int b = 0; b < own->blocks && !reader->code; b++) {
        qmcl_block *block = &blocks[b];
        block->samples = qmcl_read_whole(reader, "block_samples", 1, samples_left);
        block->functions = qmcl_read_whole(reader, "block_functions", 0, MOST_FUNCTIONS - own->functions);
        const int64_t functions = block->functions;
        block->basis = qmcl_read_reals(reader, "basis", block->samples * functions);
        block->transfer = qmcl_read_reals(reader, "transfer", own->transfers * functions * functions);
        block->observables = qmcl_read_reals(reader, "observables", by_matrix * inputs * functions * functions);
        samples_left -= block->samples;
        own->functions += block->functions;
    }
    qmcl_require(reader, own->blocks == 0 || samples_left == 0, "the blocks must hold all samples");
    own->block = blocks;
    own->uninformative = qmcl_read_reals(reader, "uninformative", own->functions);
}

static void read_draws(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_equation_model *own = &model->equation;
    own->draws = qmcl_read_whole(reader, "draws", QMCL_NO_DRAWS, QMCL_DRAWS_RESIDUAL);
    const uint64_t high = (uint64_t)qmcl_read_number(reader, "seed_high", 0, UINT32_MAX);
    own->seed = high << 32 | (uint64_t)qmcl_read_number(reader, "seed_low", 0, UINT32_MAX);
    const int has_samples = own->measurement == QMCL_EXPECTATION || own->measurement == QMCL_LOCAL_LINEAR;
    qmcl_require(reader, own->draws != QMCL_DRAWS_SAMPLES || has_samples, "this measurement cannot draw samples");
    if (own->draws == QMCL_DRAWS_RESIDUAL) {
        const int64_t outputs = model->info.outputs;
        own->noise_scale = qmcl_read_doubles(reader, "noise_scale", outputs);
        own->noise_persistence = qmcl_read_number(reader, "noise_persistence", -1, 1);
        own->noise_mixing = qmcl_read_doubles(reader, "noise_mixing", outputs * outputs);
        own->noise_smoothing = qmcl_read_doubles(reader, "noise_smoothing", model->info.axes * QMCL_NOISE_TAPS);
    }
}

void qmcl_read_equation_model(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_info *info = &model->info;
    info->gives_fluxes = qmcl_read_whole(reader, "gives_fluxes", 0, 1);
    const int outputs = info->inputs * (info->gives_fluxes ? info->axes : 1);
    qmcl_require(reader, info->outputs == outputs, "each input must have its terms");
    info->ghosts = qmcl_read_whole(reader, "ghosts", model->reach, model->reach + info->gives_fluxes);
    info->time_step = qmcl_read_number(reader, "time_step", 0, DBL_MAX);
    info->warm_up_steps = qmcl_read_whole(reader, "warm_up_steps", 0, INT_MAX);
    info->hands_over = qmcl_read_whole(reader, "hands_over", 0, model->fades);
    read_stencil(reader, model);
    read_effect(reader, &model->equation);
    read_measurement(reader, &model->equation, info->inputs);
    read_basis(reader, &model->equation, info->inputs);
    read_draws(reader, model);
}
