/* From the padded state to the effect: stencil, scaling, novelty and query, for one view of a tile. */

/* A tile of consecutive sites. The lanes beyond its `count` repeat the last site. */
typedef struct {
    int64_t first;
    int count;
    int64_t centre[LANES]; /* of each site, in the padded state */
    int in_line[VECTORS];  /* the centres of a vector follow each other */
} tile;

static inline tile tile_at(const qmcl_closure *closure, int64_t index)
{
    const qmcl_layout *sites = &closure->reads;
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
    for (int v = 0, last = VECTOR_LANES - 1; v < VECTORS; v++, last += VECTOR_LANES)
        own.in_line[v] = last < own.count && own.centre[last] - own.centre[v * VECTOR_LANES] == VECTOR_LANES - 1;
    return own;
}

/* The values at a tile's sites. They are read where they lie if they follow each other, and else copied to `spare`. */
INLINE const double *at_sites(const tile *own, int first, const double *restrict values, double *restrict spare)
{
    if (own->in_line[first / VECTOR_LANES])
        return values + own->centre[first];
    UNROLLED for (int i = 0; i < VECTOR_LANES; i++)
        spare[i] = values[own->centre[first + i]];
    return spare;
}

/* gain (value - reference). It is formed in double precision, so that no small jump is lost on a large level. */
INLINE void gather(row *out, const tile *own, const double *values, const double *restrict reference, double gain)
{
    double spare[LANES];
    const double *found[VECTORS];
    real *restrict lanes = (real *)out;
    UNROLLED for (int v = 0; v < VECTORS; v++)
        found[v] = at_sites(own, v * VECTOR_LANES, values, spare + v * VECTOR_LANES);
    UNROLLED for (int v = 0; v < VECTORS; v++)
        for (int i = 0; i < VECTOR_LANES; i++)
            lanes[v * VECTOR_LANES + i] = (real)(gain * (found[v][i] - reference[v * VECTOR_LANES + i]));
}

KERNEL row value_at(const qmcl_closure *closure, const tile *own, const double *values, const int *offset)
{
    static const double zeros[LANES];
    row found;
    gather(&found, own, values + qmcl_distance(&closure->padded, offset), zeros, 1);
    return found;
}

KERNEL row is_valid_at(const qmcl_closure *closure, const qmcl_job *job, const tile *own, const int *offset)
{
    return job->masked ? value_at(closure, own, closure->buffers.valid, offset) : all(1);
}

/* The offset of the cell that stands for a site, in the job's view. */
static inline const int *site_offset(const qmcl_job *job)
{
    const qmcl_head *head = job->head;
    return head->owners + 3 * ((int64_t)job->view * (head->values + head->coast_cells) + head->window_anchors[0]);
}

/* A feature that is no field's: the view's tag, a number of the family, or a cell of the coast. */
KERNEL row other_feature(const qmcl_closure *closure, const qmcl_job *job, const tile *own, int feature)
{
    const qmcl_head *head = job->head;
    const int64_t of_coast = feature - (head->features - head->coast_cells);
    const int64_t number = of_coast + qmcl_number_features(closure->model);
    if (number < 0)
        return all((real)head->tags[job->view]);
    if (of_coast < 0)
        return value_at(closure, own, closure->buffers.factors + number * closure->padded.size, site_offset(job));
    const int64_t cell = (int64_t)job->view * (head->values + head->coast_cells) + head->values + of_coast;
    return minus(is_valid_at(closure, job, own, head->owners + 3 * cell), all(1));
}

/* The features less their means: for each window its anchor, and the other cells' differences from that; all times
 * their gains. In a family, values count in their scale at the site. At a site on land the features are zero. The
 * result says which sites are valid.
 */
KERNEL row gather_stencil(row *stencil, const qmcl_closure *closure, const qmcl_job *job, const tile *own)
{
    const qmcl_head *head = job->head;
    const qmcl_layout *padded = &closure->padded;
    const int64_t first_cell = (int64_t)job->view * (head->values + head->coast_cells);
    const int *offsets = head->offsets + 3 * first_cell, *owners = head->owners + 3 * first_cell;
    const double *mean = head->mean, *gains = head->gains;
    for (int window = 0, i = 0; window < head->windows; window++) {
        const int entry = job->view * head->windows + window, anchor = i + head->window_anchors[window];
        const double *values = closure->buffers.padded + head->sources[entry] * padded->size, sign = head->signs[entry];
        const double *at_anchor = values + qmcl_distance(padded, offsets + 3 * anchor);
        double level[LANES], mean_level[LANES];
        for (int lane = 0; lane < LANES; lane++)
            level[lane] = at_anchor[own->centre[lane]], mean_level[lane] = sign * mean[anchor];
        row to_reference = all(1);
        if (closure->model->family) {
            const double *scales = qmcl_scale_plane(closure, head->sources[entry]);
            to_reference = over(all(1), value_at(closure, own, scales, site_offset(job)));
            for (int lane = 0; lane < LANES; lane++)
                mean_level[lane] *= scales[own->centre[lane] + qmcl_distance(padded, site_offset(job))];
        }
        for (const int end = i + head->window_sizes[window]; i < end; i++) {
            const double *reference = i == anchor ? mean_level : level;
            gather(&stencil[i], own, values + qmcl_distance(padded, offsets + 3 * i), reference, sign * gains[i]);
            if (closure->model->family)
                stencil[i] = times(stencil[i], to_reference);
            if (job->masked)
                stencil[i] = times(stencil[i], is_valid_at(closure, job, own, owners + 3 * i));
            if (mean[i] != mean[anchor])
                stencil[i] = plus(stencil[i], all((real)(gains[i] * (mean[anchor] - mean[i]))));
        }
    }
    for (int i = head->values; i < head->features; i++)
        stencil[i] = times(minus(other_feature(closure, job, own, i), all((real)mean[i])), all((real)gains[i]));
    const row is_valid = is_valid_at(closure, job, own, site_offset(job));
    for (int i = 0; job->masked && i < head->features; i++)
        stencil[i] = times(stencil[i], is_valid);
    return is_valid;
}

/* (z, |z|², 1), whose product with a point's key is a multiple of the squared distance. */
KERNEL void distance_query(row *query, const row *scaled, int features)
{
    memcpy(query, scaled, (size_t)features * sizeof(row));
    query[features] = dot(scaled, scaled, features);
    query[features + 1] = all(1);
}

/* The distance to the nearest anchor, over that anchor's radius. `closeness` is scratch, with a row per anchor. */
KERNEL row anchor_novelty(const qmcl_head *head, const row *query, row *closeness)
{
    const real *radii = head->anchor_radii;
    multiply(closeness, matrix_of(head->anchor_keys, head->anchors, head->features + 2), query);
    row nearest = closeness[0], radius = all(radii[0]);
    for (int anchor = 1; anchor < head->anchors; anchor++) {
        radius = if_above(closeness[anchor], nearest, all(radii[anchor]), radius);
        nearest = larger(closeness[anchor], nearest);
    }
    return over(root(magnitude(nearest)), radius);
}

/* The RMS distance to the nearest reference points, in units of their own. */
KERNEL row bandwidth_of(const qmcl_head *head, const row *scaled)
{
    enum { NEIGHBOURS = 8 };
    const real least_bandwidth = (real)1e-3, *point = head->reference;
    row nearest[NEIGHBOURS]; /* squared distances, ascending */
    for (int i = 0; i < NEIGHBOURS; i++)
        nearest[i] = all((real)(DOUBLE_PRECISION ? DBL_MAX : FLT_MAX));
    for (int reference = 0; reference < head->references; reference++, point += head->features) {
        row square = all(0);
        for (int feature = 0; feature < head->features; feature++) {
            const row gap = minus(scaled[feature], all(point[feature]));
            square = multiply_add(gap, gap, square);
        }
        UNROLLED for (int i = NEIGHBOURS - 1; i > 0; i--)
            nearest[i] = smaller(nearest[i], larger(nearest[i - 1], square));
        nearest[0] = smaller(nearest[0], square);
    }
    const int count = (int)qmcl_least(NEIGHBOURS, head->references);
    row sum = all(0);
    for (int i = 0; i < count; i++)
        sum = plus(sum, nearest[i]);
    return larger(all(least_bandwidth), over(root(over(sum, all((real)count))), all((real)head->reference_unit)));
}

/* (levels and the shape of the jumps, log of their size, 1), and then the stencil's change. Gives the size. */
KERNEL row jump_query(row *query, const qmcl_head *head, const row *regressors)
{
    const real least_ratio = (real)0.02;
    const int features = head->features;
    row square = all((real)(head->least_size * head->least_size));
    for (int i = 0; i < features; i++)
        square = multiply_add(times(regressors[i], regressors[i]), all((real)head->size_weights[i]), square);
    const row size = root(square), to_shape = over(all((real)head->shape_length), size);
    for (int i = 0, level = 0; i < features; i++) {
        const real gain = head->is_level[i] ? (real)head->log_gains[level++] : 0;
        query[i] = head->is_level[i] ? regressors[i] : times(regressors[i], to_shape);
        if (gain != 0) {
            const row ratio = multiply_add(all(gain), regressors[i], all(1));
            query[i] = times(logarithm(larger(all(least_ratio), ratio)), all(1 / gain));
        }
    }
    query[features] = head->scale_free ? all(0) : logarithm(size);
    query[features + 1] = all(1);
    for (int i = features; i < head->regressors; i++)
        query[i + 2] = regressors[i];
    return size;
}

/* Magnitudes that grow as a stencil leaves the training data. The sharpness is the RMS exponent of the weights. */
typedef struct {
    row size, sharpness;
} magnitudes;

/* √f on every sample, over the largest in its group so that it cannot vanish. `query` comes as the distance query. */
KERNEL magnitudes root_effect(row *effect, const qmcl_head *head, row *query, const row *regressors)
{
    magnitudes found = {all(1), all(0)};
    if (head->kernel == QMCL_JUMP_KERNEL) {
        found.size = jump_query(query, head, regressors);
    } else if (head->references) {
        const row inverse = over(all(1), bandwidth_of(head, regressors));
        for (int i = 0; i < head->features + 2; i++)
            query[i] = times(query[i], inverse);
    }
    multiply(effect, matrix_of(head->keys, head->samples, head->regressors + 2), query);
    if (head->measurement == QMCL_RANK_ONE)
        found.sharpness = root(times(dot(effect, effect, head->samples), all((real)4 / (real)head->samples)));
    const int members = head->samples / head->groups;
    for (row *group = effect; group < effect + head->samples; group += members) {
        const row peak = largest_of(group, members);
        for (int i = 0; i < members; i++)
            group[i] = effect_of(minus(group[i], peak));
    }
    return found;
}

/* The largest of the magnitudes and of the levels, each over its range in the training data. */
KERNEL row range_novelty(const qmcl_head *head, const row *query, magnitudes seen)
{
    row novelty = over(seen.sharpness, all((real)head->ranges[0]));
    if (head->scale_free)
        return novelty;
    novelty = larger(novelty, over(seen.size, all((real)head->ranges[1])));
    for (int window = 0; window < head->windows; query += head->window_sizes[window++]) {
        const row level = magnitude(query[head->window_anchors[window]]);
        novelty = larger(novelty, over(level, all((real)head->ranges[2 + window])));
    }
    return novelty;
}
