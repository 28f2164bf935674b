/* One step of an equation's closure on one tile, from the padded state to the results. */

typedef struct {
    row *stencil, *regressors, *query, *closeness;
    row *effect, *amplitude; /* per sample */
    row *density, *spare;    /* per function */
    row *expectations, *drawn, *system;
    answer answer;
} workspace;

static workspace workspace_in(row_supply *supply, const qmcl_model *whole)
{
    const qmcl_equation_model *model = &whole->equation;
    const int64_t observables = whole->info.inputs, both = observables + model->regressors;
    workspace work;
    work.stencil = take_rows(supply, model->features);
    work.regressors = take_rows(supply, model->regressors);
    work.query = take_rows(supply, model->regressors + 2);
    /* These two are never needed at the same time, and the cache holds less if they share their place. */
    work.closeness = work.effect = take_rows(supply, qmcl_most(model->anchors, model->samples));
    work.amplitude = model->blocks ? take_rows(supply, model->samples) : work.effect;
    work.density = take_rows(supply, model->functions);
    work.spare = take_rows(supply, model->functions);
    work.expectations = take_rows(supply, model->moments);
    work.drawn = take_rows(supply, both);
    work.system = take_rows(supply, model->measurement == QMCL_LOCAL_LINEAR ? both * model->regressors : 0);
    work.answer.value = take_rows(supply, observables);
    work.answer.deviation = take_rows(supply, observables);
    return work;
}

static int64_t equation_scratch_rows(const qmcl_model *model)
{
    row_supply counter = {NULL, 0};
    workspace_in(&counter, model);
    return counter.used;
}

/* Append the scaled stencil's change over the last step to the regressors, and keep it for the next. */
KERNEL void see_change(const qmcl_closure *closure, const qmcl_job *job, const tile *own, int view, workspace *work)
{
    const qmcl_equation_model *model = &closure->model->equation;
    const int64_t features = model->features, sites = closure->sites.size;
    for (int feature = 0; feature < features; feature++) {
        double *kept = closure->buffers.last_stencil + (view * features + feature) * sites + own->first;
        const row present = work->regressors[feature];
        work->stencil[feature] = minus(present, job->step ? from_doubles(kept, own->count) : present);
        to_doubles(kept, present, own->count);
    }
    multiply(work->regressors + features, matrix_of(model->change, features, features), work->stencil);
}

static inline double *kept_density(const qmcl_closure *closure, const tile *own, int view, int function)
{
    const int64_t functions = closure->model->equation.functions;
    return closure->buffers.density + (view * functions + function) * closure->sites.size + own->first;
}

/* Move the density operators on and condition them. A refined closure leaves its conditioned amplitude. */
KERNEL int update_density(const qmcl_closure *closure, const qmcl_job *job, const tile *own, int view, workspace *work)
{
    const qmcl_equation_model *model = &closure->model->equation;
    const int conditions = job->step % model->every == 0;
    const int is_blank = job->step == 0 || (model->memory == 0 && conditions);
    int restarts = 0;
    if (!is_blank) {
        for (int function = 0; function < model->functions; function++)
            work->spare[function] = from_doubles(kept_density(closure, own, view, function), own->count);
        restarts += transfer(work->density, model, work->spare, own);
        if (conditions && model->memory < 1)
            forget(work->density, model);
    }
    if (conditions) {
        kernel_query(work->query, model, work->regressors);
        root_effect(work->effect, model, work->query);
        if (is_blank)
            on_blank_state(work->amplitude, model, work->effect);
        else
            on_state(work->amplitude, model, work->effect, work->density);
        if (model->blocks)
            restarts += project(work->density, model, work->amplitude, work->effect, work->spare, own);
    }
    return restarts;
}

/* Fill the answer. A drawn sample acts back on a state that is carried on. */
KERNEL int measure(const qmcl_closure *closure, const qmcl_job *job, const tile *own, int view, workspace *work)
{
    const qmcl_equation_model *model = &closure->model->equation;
    const int observables = closure->model->info.inputs, is_local = model->measurement == QMCL_LOCAL_LINEAR;
    if (model->measurement == QMCL_BY_MATRIX) {
        measure_by_matrix(work->answer, model, observables, work->density, work->spare);
        return 0;
    }
    if (model->measures_projection)
        to_samples(work->amplitude, model, work->density);
    take_moments(work->expectations, model, work->amplitude);
    const int draws = job->draws && model->draws == QMCL_DRAWS_SAMPLES;
    if (draws) {
        uint64_t keys[LANES];
        for (int lane = 0; lane < own->count; lane++)
            keys[lane] = qmcl_sample_key(closure, own->first + lane, view, job->step);
        draw_sample(work->drawn, observables + is_local * model->regressors, model, work->amplitude, keys, own);
    }
    const row *moments = work->expectations + 1, *start = draws ? work->drawn : moments;
    if (model->measurement == QMCL_RIDGE)
        read_ridge(work->answer, model, observables, moments, work->regressors);
    else if (is_local)
        read_local_linear(work->answer, model, observables, moments, start, work->regressors, work->system);
    else
        read_expectation(work->answer, model, observables, moments, start);
    if (!draws || !model->transfers)
        return 0;
    outcome_effect(work->effect, model, observables, moments, work->drawn);
    on_state(work->amplitude, model, work->effect, work->density);
    to_basis(work->density, model, work->amplitude);
    return count_collapsed(normalise(work->density, model), own);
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

KERNEL void clear_results(const qmcl_closure *closure, const tile *own)
{
    const size_t bytes = (size_t)own->count * sizeof(double);
    for (int output = 0; output < closure->model->info.outputs; output++) {
        const int64_t at = output * closure->sites.size + own->first;
        memset(closure->buffers.terms + at, 0, bytes);
        memset(closure->buffers.variance + at, 0, bytes);
        memset(closure->buffers.distrust + at, 0, bytes);
        if (closure->deviation)
            memset(closure->deviation + at, 0, bytes);
    }
}

/* Add one view's faded answer to the results, in double precision. */
KERNEL void add_answer(const qmcl_closure *closure, const tile *own, int view, answer seen, row trusted)
{
    const qmcl_equation_model *model = &closure->model->equation;
    const int observables = closure->model->info.inputs;
    double trust[LANES], value[LANES], deviation[LANES];
    to_doubles(trust, trusted, LANES);
    for (int observable = 0; observable < observables; observable++) {
        const int entry = view * observables + observable;
        const int64_t at = model->targets[entry] * closure->sites.size + own->first;
        const double share = fabs(model->shares[entry]);
        const double signed_share = (model->draws == QMCL_DRAWS_SAMPLES ? model->draw_shares : model->shares)[entry];
        double *restrict terms = closure->buffers.terms + at, *restrict distrust = closure->buffers.distrust + at;
        double *restrict variance = closure->buffers.variance + at;
        to_doubles(value, seen.value[observable], LANES);
        to_doubles(deviation, seen.deviation[observable], LANES);
        for (int lane = 0; lane < own->count; lane++) {
            terms[lane] += signed_share * trust[lane] * value[lane];
            variance[lane] += share * deviation[lane] * deviation[lane];
            distrust[lane] += share * (1 - trust[lane]);
        }
        for (int lane = 0; closure->deviation && lane < own->count; lane++)
            closure->deviation[at + lane] += share * trust[lane] * deviation[lane];
    }
}

KERNEL int64_t close_tile(const qmcl_closure *closure, const qmcl_job *job, int64_t index, void *scratch)
{
    const qmcl_equation_model *model = &closure->model->equation;
    const tile own = tile_at(closure, index);
    row_supply supply = {scratch, 0};
    workspace work = workspace_in(&supply, closure->model);
    row largest_novelty = all(0);
    int64_t restarts = 0;
    clear_results(closure, &own);
    for (int view = 0; view < closure->model->views; view++) {
        gather_stencil(work.stencil, closure, &own, view);
        multiply(work.regressors, matrix_of(model->scaling, model->features, model->features), work.stencil);
        distance_query(work.query, work.regressors, model->features);
        const row novelty = novelty_of(model, work.query, work.closeness);
        largest_novelty = larger(largest_novelty, novelty);
        if (model->sees_change)
            see_change(closure, job, &own, view, &work);
        restarts += update_density(closure, job, &own, view, &work);
        restarts += measure(closure, job, &own, view, &work);
        for (int function = 0; model->transfers && function < model->functions; function++)
            to_doubles(kept_density(closure, &own, view, function), work.density[function], own.count);
        add_answer(closure, &own, view, work.answer, trust_at(closure->model, novelty));
    }
    to_doubles(closure->buffers.novelty + own.first, largest_novelty, own.count);
    return restarts;
}
