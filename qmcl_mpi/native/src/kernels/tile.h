/* One head in one view, on one tile: from the padded state to its faded answers. */

typedef struct {
    row *stencil, *regressors, *query, *closeness;
    row *effect, *amplitude; /* per sample */
    row *density, *spare;    /* per function */
    row *expectations, *drawn, *system;
    magnitudes seen;
    answer answer;
} workspace;

static void divide(workspace *work, row_supply *supply, const qmcl_head *head)
{
    const int64_t both = head->observables + head->regressors;
    work->stencil = take_rows(supply, head->features);
    work->regressors = take_rows(supply, head->regressors);
    work->query = take_rows(supply, head->regressors + 2);
    /* These two are never needed at the same time, and the cache holds less if they share their place. */
    work->closeness = work->effect = take_rows(supply, qmcl_most(head->anchors, head->samples));
    work->amplitude = head->blocks ? take_rows(supply, head->samples) : work->effect;
    work->density = take_rows(supply, head->functions);
    work->spare = take_rows(supply, head->functions);
    work->expectations = take_rows(supply, head->measurement == QMCL_RANK_ONE ? head->samples : head->moments);
    work->answer.deviation = take_rows(supply, head->observables);
    work->answer.value = take_rows(supply, head->observables * head->patch_cells);
    work->drawn = take_rows(supply, both);
    work->system = take_rows(supply, head->measurement == QMCL_LOCAL_LINEAR ? both * head->regressors : 0);
}

static int64_t scratch_rows(const qmcl_head *head)
{
    row_supply counter = {NULL, 0};
    divide(&(workspace){.stencil = NULL}, &counter, head);
    return counter.used;
}

/* Append the scaled stencil's change over the last step to the regressors, and keep it for the next. */
KERNEL void see_change(const qmcl_closure *closure, const qmcl_job *job, const tile *own, workspace *work)
{
    const int64_t features = job->head->features;
    for (int feature = 0; feature < features; feature++) {
        double *kept = job->last_stencil + feature * closure->reads.size + own->first;
        const row present = work->regressors[feature];
        work->stencil[feature] = minus(present, job->step ? from_doubles(kept, own->count) : present);
        to_doubles(kept, present, own->count);
    }
    multiply(work->regressors + features, matrix_of(job->head->change, features, features), work->stencil);
}

/* Move the density operators on and condition them. A refined closure leaves its conditioned amplitude. */
KERNEL int update_density(const qmcl_closure *closure, const qmcl_job *job, const tile *own, workspace *work)
{
    const qmcl_head *head = job->head;
    const int conditions = job->step % head->every == 0;
    const int is_blank = job->step == 0 || (head->memory == 0 && conditions);
    int restarts = 0;
    if (!is_blank) {
        for (int i = 0; i < head->functions; i++)
            work->spare[i] = from_doubles(job->density + i * closure->reads.size + own->first, own->count);
        restarts += transfer(work->density, head, work->spare, own);
        if (conditions && head->memory < 1)
            forget(work->density, head);
    }
    if (conditions) {
        work->seen = root_effect(work->effect, head, work->query, work->regressors);
        if (is_blank)
            on_blank_state(work->amplitude, head, work->effect);
        else
            on_state(work->amplitude, head, work->effect, work->density);
        if (head->blocks)
            restarts += project(work->density, head, work->amplitude, work->effect, work->spare, own);
    }
    return restarts;
}

/* Fill the answer. A drawn sample acts back on a state that is carried on. */
KERNEL int measure(const qmcl_closure *closure, const qmcl_job *job, const tile *own, workspace *work)
{
    const qmcl_head *head = job->head;
    const int observables = head->observables, is_local = head->measurement == QMCL_LOCAL_LINEAR;
    if (head->measurement == QMCL_BY_MATRIX) {
        measure_by_matrix(work->answer, head, observables, work->density, work->spare);
        return 0;
    }
    if (head->measurement == QMCL_RANK_ONE) {
        read_rank_one(work->answer, head, work->amplitude, work->query, work->seen, work->expectations);
        return 0;
    }
    if (head->measures_projection)
        to_samples(work->amplitude, head, work->density);
    if (head->measurement == QMCL_RIDGE) {
        read_ridge(work->answer, head, work->amplitude, work->regressors, work->expectations, !job->terms_only);
        return 0;
    }
    take_moments(work->expectations, head, work->amplitude);
    const int draws = job->draws && closure->model->draws == QMCL_DRAWS_SAMPLES;
    if (draws) {
        uint64_t keys[LANES];
        for (int lane = 0; lane < own->count; lane++)
            keys[lane] = qmcl_sample_key(closure, own->first + lane, job->view, job->step);
        draw_sample(work->drawn, observables + is_local * head->regressors, head, work->amplitude, keys, own);
    }
    const row *moments = work->expectations + 1, *start = draws ? work->drawn : moments;
    if (is_local)
        read_local_linear(work->answer, head, observables, moments, start, work->regressors, work->system);
    else
        read_expectation(work->answer, head, observables, moments, start);
    if (!draws || !head->transfers)
        return 0;
    outcome_effect(work->effect, head, observables, moments, work->drawn);
    on_state(work->amplitude, head, work->effect, work->density);
    to_basis(work->density, head, work->amplitude);
    return count_collapsed(normalise(work->density, head), own);
}

/* The share of a closure that is kept: far from its data it only extrapolates. */
KERNEL row trust_at(const qmcl_model *model, row novelty)
{
    const real limit = (real)model->novelty_limit;
    if (!model->fades)
        return all(1);
    if (model->info.hands_over) {
        const real begin = (real)(0.45 * model->novelty_limit), end = (real)(0.85 * model->novelty_limit);
        return smaller(all(1), larger(all(0), over(minus(all(end), novelty), all(end - begin))));
    }
    const row ratio = over(all(limit), larger(all(limit), novelty));
    return times(ratio, ratio);
}

INLINE void give(const qmcl_closure *closure, const qmcl_job *job, const tile *own, int64_t plane, row values)
{
    real *answers = answer_plane(closure, plane), lanes[LANES];
    to_lanes(job->head->rough_lines ? lanes : answers + own->first, values);
    for (int lane = 0; job->head->rough_lines && lane < own->count; lane++)
        answers[closure->rough_sites[own->first + lane].number] = lanes[lane];
}

/* From the answers of a family's reference member to those of the sites' own. Returns the share that does not fade. */
KERNEL row answer_for_member(answer found, const qmcl_closure *closure, const qmcl_job *job, const tile *own)
{
    const qmcl_head *head = job->head;
    const row term_gain = value_at(closure, own, qmcl_last_factor(closure, QMCL_TERM_GAIN), site_offset(job));
    for (int i = 0; i < head->observables; i++) {
        const double *scales = qmcl_scale_plane(closure, head->targets[i] % closure->model->info.inputs);
        const row gain = times(term_gain, value_at(closure, own, scales, site_offset(job)));
        for (int cell = i * head->patch_cells; cell < (i + 1) * head->patch_cells; cell++)
            found.value[cell] = times(found.value[cell], gain);
        if (!job->terms_only)
            found.deviation[i] = times(found.deviation[i], gain);
    }
    const double *coverage = qmcl_last_factor(closure, QMCL_COVERAGE);
    return closure->model->fades ? value_at(closure, own, coverage, site_offset(job)) : all(1);
}

KERNEL int64_t read_tile(const qmcl_closure *closure, const qmcl_job *job, int64_t index, void *scratch)
{
    const qmcl_head *head = job->head;
    const tile own = head->rough_lines ? rough_tile_at(closure, job, index) : tile_at(closure, index);
    workspace work;
    divide(&work, &(row_supply){scratch, 0}, head);
    const row is_valid = gather_stencil(head->scaling ? work.stencil : work.regressors, closure, job, &own);
    if (head->scaling)
        multiply(work.regressors, matrix_of(head->scaling, head->features, head->features), work.stencil);
    row novelty = all(0);
    if (head->anchors) {
        distance_query(work.query, work.regressors, head->features);
        novelty = anchor_novelty(head, work.query, work.closeness);
    }
    if (head->sees_change)
        see_change(closure, job, &own, &work);
    int64_t restarts = update_density(closure, job, &own, &work);
    if (!head->anchors)
        novelty = range_novelty(head, work.query, work.seen);
    restarts += measure(closure, job, &own, &work);
    for (int i = 0; head->transfers && i < head->functions; i++)
        to_doubles(job->density + i * closure->reads.size + own.first, work.density[i], own.count);

    const row share = head->rough_lines ? rough_share(closure, &own) : all(1);
    row trust = trust_at(closure->model, novelty);
    if (closure->model->family)
        trust = times(trust, answer_for_member(work.answer, closure, job, &own));
    const row kept = times(times(trust, is_valid), share);
    for (int i = 0; i < head->observables * head->patch_cells; i++)
        give(closure, job, &own, first_answer_plane(head) + i, times(work.answer.value[i], kept));
    if (job->terms_only)
        return restarts;
    give(closure, job, &own, NOVELTY_PLANE, times(novelty, is_valid));
    give(closure, job, &own, TRUST_PLANE, trust);
    for (int i = 0; i < head->observables; i++)
        give(closure, job, &own, FIRST_DEVIATION_PLANE + i, times(work.answer.deviation[i], share));
    return restarts;
}
