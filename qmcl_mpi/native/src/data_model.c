/* Reading a closure from data alone. Every size and index is checked here, and trusted later. */
#include "model.h"

static void read_head(qmcl_reader *reader, const qmcl_model *model, qmcl_head *head)
{
    const qmcl_data_model *own = &model->data;
    head->stencils = qmcl_read_whole(reader, "stencils", 1, model->info.inputs);
    head->stencil_inputs = qmcl_read_wholes(reader, "stencil_inputs", head->stencils, 0, model->info.inputs - 1);
    head->stencil_sizes = qmcl_read_wholes(reader, "stencil_sizes", head->stencils, 1,
                                           QMCL_MOST_FEATURES / head->stencils);
    head->relative = qmcl_read_wholes(reader, "relative", head->stencils, 0, 1);
    for (int i = 0; i < head->stencils && !reader->code; i++)
        head->stencil_cells += head->stencil_sizes[i];
    head->coast_cells = qmcl_read_whole(reader, "coast_cells", 0, QMCL_MOST_FEATURES);
    const int64_t cells = head->stencil_cells + head->coast_cells;
    head->queries = (int)cells + 2;
    head->offsets = qmcl_read_offsets(reader, model, "offsets", model->views * cells, model->reach - own->patch_reach);
    head->size_weights = qmcl_read_reals(reader, "size_weights", head->stencil_cells);
    head->samples = qmcl_read_whole(reader, "samples", 1, QMCL_MOST_SAMPLES);
    const int64_t samples = head->samples;
    head->keys_and_table = qmcl_read_reals(reader, "keys_and_table", 2 * samples * head->queries);
    head->patches = qmcl_read_reals(reader, "patches", own->patch_cells * samples);
    head->reach = qmcl_read_doubles(reader, "novelty_reach", own->scale_free ? 1 : 2 + head->stencils);
    head->variance = qmcl_read_reals(reader, "variance", samples + 2);
}

void qmcl_read_data_model(qmcl_reader *reader, qmcl_model *model)
{
    qmcl_data_model *own = &model->data;
    const int inputs = model->info.inputs, outputs = model->info.outputs;
    const int64_t views = model->views;
    own->scale_free = qmcl_read_whole(reader, "scale_free", 0, 1);
    own->growth = qmcl_read_number(reader, "growth", 0, 4);
    own->mean = qmcl_read_doubles(reader, "mean", inputs + outputs);
    own->spread = qmcl_read_doubles(reader, "spread", inputs + outputs);
    own->sources = qmcl_read_wholes(reader, "sources", views * inputs, 0, inputs - 1);
    own->signs = qmcl_read_doubles(reader, "signs", views * inputs);
    own->targets = qmcl_read_wholes(reader, "targets", views * outputs, 0, outputs - 1);
    own->target_signs = qmcl_read_doubles(reader, "target_signs", views * outputs);
    own->centred = qmcl_read_wholes(reader, "centred", outputs, 0, 1);
    own->patch_reach = qmcl_read_whole(reader, "patch_reach", 0, model->reach);
    own->patch_cells = qmcl_read_whole(reader, "patch_cells", 1, QMCL_MOST_FEATURES);
    own->patch_offsets = qmcl_read_offsets(reader, model, "patch_offsets", views * own->patch_cells, own->patch_reach);
    qmcl_head *heads = qmcl_reserve(reader, outputs, sizeof *heads);
    for (int i = 0; i < outputs && !reader->code; i++) {
        model->info.needs_sum |= own->centred[i];
        read_head(reader, model, &heads[i]);
    }
    own->head = heads;
}
