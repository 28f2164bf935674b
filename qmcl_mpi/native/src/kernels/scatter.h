/* From the answers of one head's sites, in one view, to the results on their patches. */

/* After these come the deviation of each observable, and then the answers by observable and patch cell. */
enum { NOVELTY_PLANE, TRUST_PLANE, FIRST_DEVIATION_PLANE };

static inline int64_t first_answer_plane(const qmcl_head *head)
{
    return FIRST_DEVIATION_PLANE + head->observables;
}

static inline real *answer_plane(const qmcl_closure *closure, int64_t plane)
{
    return (real *)closure->answers + plane * (closure->reads.size + LANES);
}

INLINE void add_values(real *restrict sums, const real *restrict values, int64_t count)
{
    for (int64_t i = 0; i < count; i++)
        sums[i] += values[i];
}

/* Add to a line of places, from `start` on, what the sites at one origin have answered. */
INLINE void add_moved(real *sums, const qmcl_closure *closure, const real *plane, qmcl_place start, const int *origin)
{
    const int64_t *cells = closure->box.cells, count = closure->sites.extent[2];
    for (int axis = 0; axis < 3; axis++) {
        const int64_t moved = start.cell[axis] + origin[axis];
        start.cell[axis] = moved + closure->wraps[axis] * ((moved < 0) - (moved >= cells[axis])) * cells[axis];
    }
    const real *values = plane + qmcl_index(&closure->reads, start);
    const int64_t before_turn = closure->wraps[2] ? count - start.cell[2] : count;
    add_values(sums, values, before_turn);
    add_values(sums + before_turn, values + before_turn - count * closure->wraps[2], count - before_turn);
}

/* For a line of places whose cells are `valid`: 0 where an output must be zero, and else 1. */
INLINE void find_open(double *restrict is_open, const qmcl_closure *closure, const double *valid, int output)
{
    const int64_t count = closure->sites.extent[2], cells = closure->model->term_cells;
    const int is_one_sided = closure->has_land && closure->model->coast_terms && closure->model->coast_terms[output];
    for (int64_t i = 0; i < count; i++)
        is_open[i] = !is_one_sided;
    for (int64_t cell = output * cells; closure->has_land && cell < (output + 1) * cells; cell++) {
        const double *moved = valid + qmcl_distance(&closure->padded, closure->model->term_offsets + 3 * cell);
        for (int64_t i = 0; i < count; i++)
            is_open[i] = is_one_sided ? fmax(is_open[i], moved[i]) : is_open[i] * moved[i];
    }
}

/* In double precision. The results stay zero on land, and on its faces except for the `coast_terms`. */
KERNEL int64_t scatter_line(const qmcl_closure *closure, const qmcl_job *job, int64_t line, void *scratch)
{
    const qmcl_model *model = closure->model;
    const qmcl_head *head = job->head;
    const qmcl_place start = qmcl_line(&closure->sites, line);
    const int64_t count = closure->sites.extent[2], site = qmcl_index(&closure->reads, start);
    const double *valid = closure->buffers.valid + qmcl_index(&closure->padded, start);
    const real *trust = answer_plane(closure, TRUST_PLANE) + site, *seen = answer_plane(closure, NOVELTY_PLANE) + site;
    double *is_open = scratch;
    real *sums = (real *)(is_open + count);
    for (int observable = 0; observable < head->observables; observable++) {
        const int64_t entry = job->view * head->observables + observable, cells = head->patch_cells;
        const int64_t first_plane = first_answer_plane(head) + observable * cells;
        memset(sums, 0, (size_t)count * sizeof *sums);
        for (int cell = 0; cell < cells; cell++) {
            const int *origin = head->origins + 3 * (entry * cells + cell);
            add_moved(sums, closure, answer_plane(closure, first_plane + cell), start, origin);
        }
        const int target = head->targets[entry];
        const int64_t at = target * closure->sites.size + line * count;
        if (observable == 0 || closure->has_land)
            find_open(is_open, closure, valid, target);
        const double share = fabs(head->shares[entry]), offset = head->offset, unit = head->units[observable];
        const double signed_share = (model->draws == QMCL_DRAWS_SAMPLES ? head->draw_shares : head->shares)[entry];
        const real *deviation = answer_plane(closure, FIRST_DEVIATION_PLANE + observable) + site;
        double *restrict terms = closure->buffers.terms + at, *restrict distrust = closure->buffers.distrust + at;
        double *restrict variance = closure->buffers.variance + at;
        for (int64_t i = 0; i < count; i++)
            terms[i] += signed_share * is_open[i] * (offset + unit * sums[i]);
        for (int64_t i = 0; !job->terms_only && i < count; i++) {
            const double own = unit * deviation[i];
            variance[i] += share * is_open[i] * own * own;
            distrust[i] += share * is_open[i] * (1 - (double)trust[i]);
        }
        for (int64_t i = 0; closure->deviation && i < count; i++)
            closure->deviation[at + i] += share * is_open[i] * trust[i] * unit * deviation[i];
    }
    double *restrict novelty = closure->buffers.novelty + line * count;
    for (int64_t i = 0; !job->terms_only && i < count; i++)
        novelty[i] = novelty[i] > valid[i] * seen[i] ? novelty[i] : valid[i] * seen[i];
    return 0;
}
