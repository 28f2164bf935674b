/* From the padded state to the effect: stencil, scaling, novelty and query, for one view of a tile. */

/* A tile of consecutive sites. The lanes beyond its `count` repeat the last site. */
typedef struct {
    int64_t first;
    int count;
    int64_t centre[LANES]; /* of each site, in the padded state */
    int in_one_line;       /* the centres follow each other */
} tile;

static inline tile tile_at(const qmcl_closure *closure, int64_t index)
{
    const qmcl_layout *sites = &closure->sites;
    tile own = {.first = index * LANES, .count = (int)qmcl_least(LANES, sites->size - index * LANES)};
    int64_t line = own.first / sites->extent[2], along = own.first % sites->extent[2];
    int64_t line_start = qmcl_index(&closure->padded, qmcl_line(sites, line));
    for (int lane = 0; lane < own.count; lane++) {
        if (along == sites->extent[2]) {
            line_start = qmcl_index(&closure->padded, qmcl_line(sites, ++line));
            along = 0;
        }
        own.centre[lane] = line_start + along++;
    }
    for (int lane = own.count; lane < LANES; lane++)
        own.centre[lane] = own.centre[own.count - 1];
    own.in_one_line = own.count == LANES && own.centre[LANES - 1] - own.centre[0] == LANES - 1;
    return own;
}

INLINE void gather_cell(double *restrict lanes, const tile *own, const double *restrict values, double sign, double mean)
{
    if (own->in_one_line)
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] = sign * values[own->centre[0] + lane] - mean;
    else
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] = sign * values[own->centre[lane]] - mean;
}

/* For each input, the first cell of its stencil and the others' differences from that, all less their means.
 * They are formed in double precision, so single precision loses no small jump on a large level.
 */
KERNEL void gather_stencil(row *stencil, const qmcl_closure *closure, const tile *own, int view)
{
    const qmcl_equation_model *model = &closure->model->equation;
    const int inputs = closure->model->info.inputs, cells = model->stencil_cells;
    const int *offsets = model->offsets + 3 * (int64_t)view * cells;
    for (int input = 0; input < inputs; input++) {
        const double *values = closure->buffers.padded + model->sources[view * inputs + input] * closure->padded.size;
        const double sign = model->signs[view * inputs + input], *mean = model->mean + input * cells;
        double first[LANES], other[LANES];
        gather_cell(first, own, values + qmcl_distance(&closure->padded, offsets), sign, mean[0]);
        stencil[input * cells] = from_doubles(first, LANES);
        for (int cell = 1; cell < cells; cell++) {
            gather_cell(other, own, values + qmcl_distance(&closure->padded, offsets + 3 * cell), sign, mean[cell]);
            for (int lane = 0; lane < LANES; lane++)
                other[lane] -= first[lane];
            stencil[input * cells + cell] = from_doubles(other, LANES);
        }
    }
    if (model->features > inputs * cells)
        stencil[inputs * cells] = all((real)(model->tags[view] - model->mean[inputs * cells]));
}

/* (z, |z|², 1), whose product with a point's key is a multiple of the squared distance. */
KERNEL void distance_query(row *query, const row *scaled, int features)
{
    memcpy(query, scaled, (size_t)features * sizeof(row));
    query[features] = dot(scaled, scaled, features);
    query[features + 1] = all(1);
}

/* The distance to the nearest anchor, over that anchor's radius. `closeness` is scratch, with a row per anchor. */
KERNEL row novelty_of(const qmcl_equation_model *model, const row *query, row *closeness)
{
    const real *radii = model->anchor_radii;
    multiply(closeness, matrix_of(model->anchor_keys, model->anchors, model->features + 2), query);
    row nearest = closeness[0], radius = all(radii[0]);
    for (int anchor = 1; anchor < model->anchors; anchor++) {
        radius = if_above(closeness[anchor], nearest, all(radii[anchor]), radius);
        nearest = larger(closeness[anchor], nearest);
    }
    return over(root(magnitude(nearest)), radius);
}

/* The RMS distance to the nearest reference points, in units of their own. */
KERNEL row bandwidth_of(const qmcl_equation_model *model, const row *scaled)
{
    enum { NEIGHBOURS = 8 };
    const real least_bandwidth = (real)1e-3, *point = model->reference;
    row nearest[NEIGHBOURS]; /* squared distances, ascending */
    for (int i = 0; i < NEIGHBOURS; i++)
        nearest[i] = all((real)(DOUBLE_PRECISION ? DBL_MAX : FLT_MAX));
    for (int reference = 0; reference < model->references; reference++, point += model->features) {
        row square = all(0);
        for (int feature = 0; feature < model->features; feature++) {
            const row gap = minus(scaled[feature], all(point[feature]));
            square = multiply_add(gap, gap, square);
        }
        UNROLLED for (int i = NEIGHBOURS - 1; i > 0; i--)
            nearest[i] = smaller(nearest[i], larger(nearest[i - 1], square));
        nearest[0] = smaller(nearest[0], square);
    }
    const int count = (int)qmcl_least(NEIGHBOURS, model->references);
    row sum = all(0);
    for (int i = 0; i < count; i++)
        sum = plus(sum, nearest[i]);
    return larger(all(least_bandwidth), over(root(over(sum, all((real)count))), all((real)model->reference_unit)));
}

/* (bent levels, shape of the jumps, log of their size, 1), and then the stencil's change. */
KERNEL void jump_query(row *query, const qmcl_equation_model *model, const row *regressors)
{
    const real smallest_jump = (real)0.15, least_ratio = (real)0.02;
    const int levels = model->levels, features = model->features;
    for (int level = 0; level < levels; level++) {
        const real bend = (real)model->bends[level];
        query[level] = regressors[level];
        if (bend != 0) {
            const row ratio = multiply_add(all(bend), regressors[level], all(1));
            query[level] = times(logarithm(larger(all(least_ratio), ratio)), all(1 / bend));
        }
    }
    const row *jumps = regressors + levels;
    const row size = root(plus(dot(jumps, jumps, features - levels), all(smallest_jump * smallest_jump)));
    const row to_shape = over(all((real)sqrt(sqrt(features - levels))), size);
    for (int feature = levels; feature < features; feature++)
        query[feature] = times(regressors[feature], to_shape);
    query[features] = logarithm(size);
    query[features + 1] = all(1);
    for (int i = features; i < model->regressors; i++)
        query[i + 2] = regressors[i];
}

/* Turn the distance query into the kernel's own. */
KERNEL void kernel_query(row *query, const qmcl_equation_model *model, const row *regressors)
{
    if (model->kernel == QMCL_JUMP_KERNEL) {
        jump_query(query, model, regressors);
    } else if (model->references) {
        const row inverse = over(all(1), bandwidth_of(model, regressors));
        for (int i = 0; i < model->features + 2; i++)
            query[i] = times(query[i], inverse);
    }
}

/* √f on every sample, with the largest divided out so that it cannot vanish. */
KERNEL void root_effect(row *effect, const qmcl_equation_model *model, const row *query)
{
    multiply(effect, matrix_of(model->keys, model->samples, model->regressors + 2), query);
    const row peak = largest_of(effect, model->samples);
    for (int sample = 0; sample < model->samples; sample++)
        effect[sample] = effect_of(minus(effect[sample], peak));
}
