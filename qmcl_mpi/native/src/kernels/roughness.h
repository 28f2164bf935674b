/* The sites at which the flow is rough, in one view. It is measured in double precision. */

/* Add the square of one difference on a line of sites. A value on land counts as that at the site. */
INLINE void add_square(double *restrict squares, int64_t count, const double *at_site, const double *valid,
                       const double *scales, const int64_t *distances, const int64_t *to_owners,
                       const double *weights)
{
    for (int64_t i = 0; i < count; i++) {
        double difference = 0;
        UNROLLED for (int tap = 0; tap < QMCL_ROUGH_TAPS; tap++) {
            const double jump = at_site[i + distances[tap]] - at_site[i];
            difference += weights[tap] * (valid ? valid[i + to_owners[tap]] * jump : jump);
        }
        difference = scales ? difference / scales[i] : difference;
        squares[i] += difference * difference;
    }
}

/* For the line that begins at `start` in the padded state. */
KERNEL void measure_roughness(double *squares, const qmcl_closure *closure, const qmcl_job *job, int64_t start)
{
    const qmcl_head *head = job->head;
    const qmcl_layout *padded = &closure->padded;
    const int64_t count = closure->reads.extent[2];
    const int *offsets = head->offsets + 3 * (int64_t)job->view * (head->values + head->coast_cells);
    const double *weights = head->rough_weights;
    memset(squares, 0, (size_t)count * sizeof *squares);
    for (int window = 0; window < head->windows; offsets += 3 * head->window_sizes[window++]) {
        const int64_t anchor = qmcl_distance(padded, offsets + 3 * head->window_anchors[window]);
        const int64_t source = head->sources[job->view * head->windows + window];
        const double *at_site = closure->buffers.padded + source * padded->size + start + anchor;
        const double *valid = job->masked ? closure->buffers.valid + start : NULL, *scales = NULL;
        if (closure->model->family)
            scales = qmcl_scale_plane(closure, (int)source) + start + qmcl_distance(padded, site_offset(job));
        for (int line = 0; line < head->rough_lines; line++, weights += QMCL_ROUGH_TAPS) {
            const int *cells = head->rough_cells + line * QMCL_ROUGH_TAPS;
            int64_t distances[QMCL_ROUGH_TAPS], to_owners[QMCL_ROUGH_TAPS];
            for (int tap = 0; tap < QMCL_ROUGH_TAPS; tap++) {
                distances[tap] = qmcl_distance(padded, offsets + 3 * cells[tap]) - anchor;
                to_owners[tap] = qmcl_distance(padded, head->owners + (offsets - head->offsets) + 3 * cells[tap]);
            }
            if (valid || scales)
                add_square(squares, count, at_site, valid, scales, distances, to_owners, weights);
            else
                add_square(squares, count, at_site, NULL, NULL, distances, to_owners, weights);
        }
    }
}

/* Returns their number. All other sites answer zero, and have no novelty. An overflow counts as rough, and so shows. */
KERNEL int64_t list_rough_sites(const qmcl_closure *closure, const qmcl_job *job, int64_t index, void *scratch)
{
    (void)index;
    const qmcl_layout *reads = &closure->reads;
    const int64_t first = job->terms_only ? first_answer_plane(job->head) : 0;
    real *cleared = answer_plane(closure, first), *trust = answer_plane(closure, TRUST_PLANE);
    const real *end = answer_plane(closure, first_answer_plane(job->head) + job->head->observables);
    memset(cleared, 0, (size_t)(end - cleared) * sizeof(real));
    double *squares = scratch;
    qmcl_rough_site *next = closure->rough_sites;
    for (int64_t line = 0, number = 0; line < reads->lines; line++) {
        const int64_t start = qmcl_index(&closure->padded, qmcl_line(reads, line)), count = reads->extent[2];
        measure_roughness(squares, closure, job, start);
        const double *coverage = NULL;
        if (closure->model->family && closure->model->fades)
            coverage = qmcl_last_factor(closure, QMCL_COVERAGE) + qmcl_distance(&closure->padded, site_offset(job));
        for (int64_t i = 0; !job->terms_only && i < count; i++)
            trust[number + i] = coverage ? (real)coverage[start + i] : 1;
        for (int64_t i = 0; i < count; i++) {
            *next = (qmcl_rough_site){number++, start + i, squares[i] - 1};
            next += !(squares[i] <= 1);
        }
    }
    return next - closure->rough_sites;
}

/* The tile of some listed sites. */
static inline tile rough_tile_at(const qmcl_closure *closure, const qmcl_job *job, int64_t index)
{
    tile own = {.first = index * LANES, .count = (int)qmcl_least(LANES, job->count - index * LANES)};
    for (int lane = 0; lane < LANES; lane++)
        own.centre[lane] = closure->rough_sites[own.first + qmcl_least(lane, own.count - 1)].centre;
    return own;
}

INLINE row rough_share(const qmcl_closure *closure, const tile *own)
{
    real lanes[LANES] = {0};
    for (int lane = 0; lane < own->count; lane++)
        lanes[lane] = (real)closure->rough_sites[own->first + lane].share;
    return smaller(all(1), from_lanes(lanes));
}
