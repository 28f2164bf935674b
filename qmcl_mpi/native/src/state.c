/* Saving and restoring a closure. A state is a few whole numbers, and then the closure's own arrays. */
#include "closure.h"

#include <string.h>

enum { CHECKSUM, MODEL, BOX, STEP, WARMED, HEADER_VALUES };
static const double MOST_STEPS = 0x1p53;

/* Over the numbers' bits, so that it does not depend on the machine's byte order. */
static double checksum_of(const double *values, int64_t count)
{
    uint64_t hash = 0, bits;
    for (int64_t i = 0; i < count; i++) {
        memcpy(&bits, &values[i], sizeof bits);
        hash = qmcl_mix(hash, bits);
    }
    return (double)(hash >> 12);
}

static double fingerprint_of(const qmcl_box *box)
{
    double values[3 + 3 * 3] = {(double)box->members, (double)box->first_member, box->lower_faces_only != 0};
    for (int axis = 0; axis < 3; axis++) {
        values[3 + 3 * axis] = (double)box->cells[axis];
        values[4 + 3 * axis] = (double)box->first[axis];
        values[5 + 3 * axis] = (double)box->period[axis];
    }
    return checksum_of(values, sizeof values / sizeof *values);
}

void qmcl_closure_reset(qmcl_closure *closure)
{
    if (closure) {
        closure->step = closure->warmed = 0;
        memset(closure->buffers.terms, 0, (size_t)closure->buffers.state_values * sizeof(double));
    }
}

/* Held fluxes on a coast need the mask that came with their inputs, so that follows the closure's arrays. */
static int64_t mask_values(const qmcl_closure *closure)
{
    const qmcl_model *model = closure->model;
    return model->coast_terms && model->mask_input && model->info.hold > 1 ? closure->padded.size : 0;
}

int64_t qmcl_closure_state_size(const qmcl_closure *closure)
{
    return closure ? HEADER_VALUES + closure->buffers.state_values + mask_values(closure) : 0;
}

static int check_size(const qmcl_closure *closure, const double *state, int64_t size, int code, qmcl_error *error)
{
    if (!closure || !state)
        return qmcl_fail(error, QMCL_BAD_ARGUMENT, "the closure and the state must not be NULL");
    if (size != qmcl_closure_state_size(closure))
        return qmcl_fail(error, code, "the state has %lld values, but this closure has %lld", (long long)size,
                         (long long)qmcl_closure_state_size(closure));
    return QMCL_OK;
}

int qmcl_closure_save(const qmcl_closure *closure, double *state, int64_t size, qmcl_error *error)
{
    const int code = check_size(closure, state, size, QMCL_BAD_ARGUMENT, error);
    if (code)
        return code;
    state[MODEL] = closure->model->checksum;
    state[BOX] = fingerprint_of(&closure->box);
    state[STEP] = (double)closure->step;
    state[WARMED] = (double)closure->warmed;
    memcpy(state + HEADER_VALUES, closure->buffers.terms, (size_t)closure->buffers.state_values * sizeof(double));
    memcpy(state + size - mask_values(closure), closure->buffers.valid, (size_t)mask_values(closure) * sizeof(double));
    state[CHECKSUM] = checksum_of(state + 1, size - 1);
    return qmcl_succeed(error);
}

int qmcl_closure_restore(qmcl_closure *closure, const double *state, int64_t size, qmcl_error *error)
{
    const int code = check_size(closure, state, size, QMCL_BAD_STATE, error);
    if (code)
        return code;
    const int counts_steps = state[WARMED] >= 0 && state[WARMED] <= state[STEP] && state[STEP] <= MOST_STEPS;
    if (!counts_steps || state[CHECKSUM] != checksum_of(state + 1, size - 1))
        return qmcl_fail(error, QMCL_BAD_STATE, "the state is damaged; was it stored in full double precision?");
    if (state[MODEL] != closure->model->checksum)
        return qmcl_fail(error, QMCL_BAD_STATE, "the state belongs to other weights");
    if (state[BOX] != fingerprint_of(&closure->box))
        return qmcl_fail(error, QMCL_BAD_STATE, "the state belongs to another box");
    closure->step = (int64_t)state[STEP];
    closure->warmed = (int64_t)state[WARMED];
    memcpy(closure->buffers.terms, state + HEADER_VALUES, (size_t)closure->buffers.state_values * sizeof(double));
    memcpy(closure->buffers.valid, state + size - mask_values(closure), (size_t)mask_values(closure) * sizeof(double));
    return qmcl_succeed(error);
}
