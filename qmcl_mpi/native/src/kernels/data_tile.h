/* A closure from data, for one view and one head: scale the inputs, read every site, and add up the patches. */

enum { DEVIATION_PLANE, NOVELTY_PLANE, DISTRUST_PLANE, FIRST_PATCH_PLANE };

/* The plane after the inputs' is 1 on valid cells. */
static inline real *scaled_plane(const qmcl_closure *closure, int64_t plane)
{
    return (real *)closure->scaled + plane * (closure->padded.size + VECTOR_LANES);
}

static inline real *laid_plane(const qmcl_closure *closure, int64_t plane)
{
    return (real *)closure->laid + plane * (closure->layers.size + VECTOR_LANES);
}

KERNEL int64_t scale_line(const qmcl_closure *closure, const qmcl_job *job, int64_t line, void *scratch)
{
    (void)scratch;
    const qmcl_data_model *model = &closure->model->data;
    const int inputs = closure->model->info.inputs;
    const int64_t count = closure->padded.extent[2], first = line * count;
    const double *valid = closure->buffers.valid + first;
    for (int input = 0; input < inputs; input++) {
        const int entry = job->view * inputs + input;
        const double *values = closure->buffers.padded + model->sources[entry] * closure->padded.size + first;
        const double sign = model->signs[entry], mean = model->mean[input], inverse = 1 / model->spread[input];
        real *scaled = scaled_plane(closure, input) + first;
        for (int64_t i = 0; i < count; i++)
            scaled[i] = (real)((sign * values[i] - mean) * inverse);
        for (int64_t i = 0; job->masked && i < count; i++)
            scaled[i] = valid[i] != 0 ? scaled[i] : 0;
    }
    for (int64_t i = 0; job->masked && i < count; i++)
        scaled_plane(closure, inputs)[first + i] = (real)valid[i];
    return 0;
}

/* A few vectors of sites, each within one line. Beyond the last vector of all, that one is repeated. */
typedef struct {
    int64_t layer[VECTORS], centre[VECTORS]; /* where each begins, among the layers and in the padded state */
} strips;

static inline strips strips_at(const qmcl_closure *closure, int64_t index)
{
    const qmcl_layout *reads = &closure->reads;
    strips own;
    for (int v = 0; v < VECTORS; v++) {
        const int64_t first = qmcl_least(index * LANES + v * VECTOR_LANES, reads->size - VECTOR_LANES);
        qmcl_place place = qmcl_line(reads, first / reads->extent[2]);
        place.cell[2] += first % reads->extent[2];
        own.layer[v] = qmcl_index(&closure->layers, place);
        own.centre[v] = qmcl_index(&closure->padded, place);
    }
    return own;
}

INLINE row row_at(const real *plane, const strips *own, int64_t distance)
{
    BY_PART(vector_at(plane + (own->centre[v] + distance)));
}

/* Each vector is written once: the repeats of the last are left out. */
INLINE void lay_row(real *plane, const strips *own, row values)
{
    UNROLLED for (int v = 0; v < VECTORS; v++)
        if (v == 0 || own->layer[v] != own->layer[v - 1])
            memcpy(plane + own->layer[v], &values.part[v], sizeof(vector));
}

/* Each input's jumps from the site, with its level in the middle; then the coast. All is zero at an invalid site. */
KERNEL void gather_jumps(row *query, const qmcl_closure *closure, const qmcl_job *job, const strips *own)
{
    const qmcl_head *head = &closure->model->data.head[job->head];
    const qmcl_layout *padded = &closure->padded;
    const int cells = head->stencil_cells + head->coast_cells;
    const int *offsets = head->offsets + 3 * (int64_t)job->view * cells;
    int first = 0;
    for (int stencil = 0; stencil < head->stencils; stencil++) {
        const real *plane = scaled_plane(closure, head->stencil_inputs[stencil]);
        const row level = row_at(plane, own, 0);
        const int size = head->stencil_sizes[stencil];
        for (int cell = first; cell < first + size; cell++)
            query[cell] = minus(row_at(plane, own, qmcl_distance(padded, offsets + 3 * cell)), level);
        query[first + size / 2] = head->relative[stencil] ? all(0) : level;
        first += size;
    }
    for (int cell = first; cell < cells; cell++)
        query[cell] = all(0);
    if (job->masked) {
        const real *valid = scaled_plane(closure, closure->model->info.inputs);
        const row site_is_valid = row_at(valid, own, 0);
        for (int cell = 0; cell < cells; cell++) {
            const row is_valid = row_at(valid, own, qmcl_distance(padded, offsets + 3 * cell));
            const row seen = cell < first ? times(query[cell], is_valid) : minus(is_valid, all(1));
            query[cell] = times(seen, site_is_valid);
        }
    }
}

/* Divide the jumps by their size s, and give that. */
KERNEL row normalise_jumps(row *query, const qmcl_data_model *model, const qmcl_head *head)
{
    const real *size_weights = head->size_weights, floor = model->scale_free ? (real)1e-12 : (real)0.5;
    row square = all(floor * floor);
    for (int cell = 0; cell < head->stencil_cells; cell++)
        square = multiply_add(times(query[cell], query[cell]), all(size_weights[cell]), square);
    const row size = root(square), inverse = over(all(1), size);
    for (int stencil = 0; stencil < head->stencils; stencil++) {
        const int cells = head->stencil_sizes[stencil];
        const row level = query[cells / 2];
        for (int cell = 0; cell < cells; cell++)
            query[cell] = times(query[cell], inverse);
        if (!model->scale_free)
            query[cells / 2] = level;
        query += cells;
    }
    return size;
}

/* The largest of the signs of novelty, each over its reach in the training data. */
KERNEL row novelty_from(const qmcl_data_model *model, const qmcl_head *head, const row *query, row sharpness, row size)
{
    row novelty = over(sharpness, all((real)head->reach[0]));
    if (model->scale_free)
        return novelty;
    novelty = larger(novelty, over(size, all((real)head->reach[1])));
    for (int stencil = 0; stencil < head->stencils; stencil++) {
        const row level = query[head->stencil_sizes[stencil] / 2];
        novelty = larger(novelty, over(magnitude(level), all((real)head->reach[2 + stencil])));
        query += head->stencil_sizes[stencil];
    }
    return novelty;
}

/* Exponents become weights that are not yet normalised; the result is their sum. */
KERNEL row to_weights(row *exponents, int count)
{
    const row peak = largest_of(exponents, count);
    row sum = all(0);
    for (int i = 0; i < count; i++) {
        exponents[i] = effect_of(minus(exponents[i], peak));
        sum = plus(sum, exponents[i]);
    }
    return sum;
}

KERNEL row deviation_from(const qmcl_head *head, const row *weights, row weight_sum, row log_size, row sharpness)
{
    enum { LARGEST_EXPONENT = 60 };
    const real *coefficients = head->variance;
    row exponent;
    multiply(&exponent, matrix_of(coefficients, 1, head->samples), weights);
    exponent = multiply_add(all(coefficients[head->samples]), log_size, over(exponent, weight_sum));
    exponent = multiply_add(all(coefficients[head->samples + 1]), logarithm(plus(all(1), sharpness)), exponent);
    return exponential(times(all((real)0.5), smaller(all(LARGEST_EXPONENT), exponent)));
}

static int64_t data_scratch_rows(const qmcl_model *model)
{
    int64_t most = 0;
    for (const qmcl_head *head = model->data.head; head < model->data.head + model->info.outputs; head++)
        most = qmcl_most(most, head->queries + 2 * (int64_t)head->samples + model->data.patch_cells);
    return most;
}

KERNEL int64_t read_tile(const qmcl_closure *closure, const qmcl_job *job, int64_t index, void *scratch)
{
    const qmcl_data_model *model = &closure->model->data;
    const qmcl_head *head = &model->head[job->head];
    const int samples = head->samples;
    const strips own = strips_at(closure, index);
    row *query = scratch, *weights = query + head->queries, *answers = weights + samples, *patch = answers + samples;

    gather_jumps(query, closure, job, &own);
    const row size = normalise_jumps(query, model, head), log_size = logarithm(size);
    query[head->queries - 2] = model->scale_free ? all(0) : log_size;
    query[head->queries - 1] = all(1);
    multiply(weights, matrix_of(head->keys_and_table, 2 * samples, head->queries), query);

    const row sharpness = root(over(dot(weights, weights, samples), all((real)samples)));
    const row novelty = novelty_from(model, head, query, sharpness, size);
    const row trusted = trust_at(closure->model, novelty), weight_sum = to_weights(weights, samples);
    lay_row(laid_plane(closure, NOVELTY_PLANE), &own, novelty);
    lay_row(laid_plane(closure, DISTRUST_PLANE), &own, minus(all(1), trusted));
    if (closure->model->gives_variance)
        lay_row(laid_plane(closure, DEVIATION_PLANE), &own,
                deviation_from(head, weights, weight_sum, log_size, sharpness));

    row factor = times(exponential(times(all((real)model->growth), log_size)), over(trusted, weight_sum));
    if (job->masked)
        factor = times(factor, row_at(scaled_plane(closure, closure->model->info.inputs), &own, 0));
    for (int sample = 0; sample < samples; sample++)
        answers[sample] = times(answers[sample], weights[sample]);
    multiply(patch, matrix_of(head->patches, model->patch_cells, samples), answers);
    for (int cell = 0; cell < model->patch_cells; cell++)
        lay_row(laid_plane(closure, FIRST_PATCH_PLANE + cell), &own, times(patch[cell], factor));
    return 0;
}

/* What one cell of the patches adds to the line of sites at `start`. No other line reads these values. */
static inline const real *patch_line(const qmcl_closure *closure, qmcl_place start, int cell, const int *offset)
{
    const int64_t *cells = closure->box.cells;
    for (int axis = 0; axis < 2; axis++) {
        const int64_t moved = start.cell[axis] + offset[axis];
        const int turns = closure->wraps[axis] * ((moved < 0) - (moved >= cells[axis]));
        start.cell[axis] = moved + turns * cells[axis];
    }
    real *line = laid_plane(closure, FIRST_PATCH_PLANE + cell) + qmcl_index(&closure->layers, start);
    if (closure->wraps[2]) {
        for (int i = offset[2]; i < 0; i++)
            line[i] = line[cells[2] + i];
        for (int i = 0; i < offset[2]; i++)
            line[cells[2] + i] = line[i];
    }
    return line + offset[2];
}

/* Add this view's share to one line of the results. They stay zero on the cells that are not valid. */
KERNEL int64_t lay_line(const qmcl_closure *closure, const qmcl_job *job, int64_t line, void *scratch)
{
    const qmcl_info *info = &closure->model->info;
    const qmcl_data_model *model = &closure->model->data;
    const qmcl_place start = qmcl_line(&closure->sites, line);
    const int64_t count = closure->sites.extent[2], layer = qmcl_index(&closure->layers, start);
    const int *offsets = model->patch_offsets + 3 * (int64_t)job->view * model->patch_cells;
    const int entry = job->view * info->outputs + job->head;
    const int64_t at = model->targets[entry] * closure->sites.size + line * count;
    const double mean = model->mean[info->inputs + job->head], spread = model->spread[info->inputs + job->head];
    const double share = 1.0 / closure->model->views, signed_share = share * model->target_signs[entry];
    const double *valid = closure->buffers.valid + qmcl_index(&closure->padded, start);

    const real **sources = scratch;
    for (int cell = 0; cell < model->patch_cells; cell++)
        sources[cell] = patch_line(closure, start, cell, offsets + 3 * cell);
    double *restrict terms = closure->buffers.terms + at;
    for (int64_t first = 0; first < count; first += VECTOR_LANES) {
        vector sum = vector_of(0);
        for (int cell = 0; cell < model->patch_cells; cell++)
            sum += vector_at(sources[cell] + first);
        real lanes[VECTOR_LANES];
        memcpy(lanes, &sum, sizeof sum);
        for (int64_t i = first; i < qmcl_least(count, first + VECTOR_LANES); i++)
            terms[i] += signed_share * valid[i] * (mean + spread * lanes[i - first]);
    }

    double *restrict variance = closure->buffers.variance + at, *restrict distrust = closure->buffers.distrust + at;
    double *restrict novelty = closure->buffers.novelty + line * count;
    const real *own_deviation = laid_plane(closure, DEVIATION_PLANE) + layer;
    const real *own_distrust = laid_plane(closure, DISTRUST_PLANE) + layer;
    const real *own_novelty = laid_plane(closure, NOVELTY_PLANE) + layer;
    for (int64_t i = 0; i < count; i++) {
        const double deviation = spread * own_deviation[i], seen = valid[i] * own_novelty[i];
        variance[i] += share * valid[i] * deviation * deviation;
        distrust[i] += share * valid[i] * own_distrust[i];
        novelty[i] = novelty[i] > seen ? novelty[i] : seen;
    }
    return 0;
}
