/* The promises of qmcl.h, for any weights file:  interface WEIGHTS */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "qmcl.h"

#define EXPECT(holds) expect(holds, #holds, __LINE__)
#define REFUSED(call, wanted, words) \
    expect((call) == (wanted) && error.code == (wanted) && strstr(error.message, words), #call, __LINE__)

enum { MOST = 16, MEMBERS = 2, SPARE = 1 };
static const int64_t CELLS[3] = {5, 4, 3};
static qmcl_error error;
static qmcl_model *model;
static qmcl_info info;

static void expect(int holds, const char *what, int line)
{
    if (!holds) {
        fprintf(stderr, "line %d: %s\nthe last message: %s\n", line, what, error.message);
        exit(EXIT_FAILURE);
    }
}

/* A closure with the caller's arrays. */
typedef struct {
    qmcl_box box;
    qmcl_closure *closure;
    qmcl_array inputs[MOST], terms[MOST], novelty;
    double *memory[3 * MOST + 1];
    int allocated, ghosts;
} caller;

static int64_t size_of(const qmcl_array *array)
{
    return MEMBERS * array->extent[0] * array->extent[1] * array->extent[2];
}

/* Elements are numbered in C's order, whatever the array's own. */
static double *element(const qmcl_array *array, int64_t number, int64_t place[4])
{
    double *found = array->data;
    for (int axis = 2; axis >= 0; axis--) {
        place[axis] = number % array->extent[axis];
        number /= array->extent[axis];
        found += place[axis] * array->stride[axis];
    }
    place[3] = number;
    return found + number * array->member_stride;
}

/* In C's order; or `awkward`: members first, then Fortran's order, with the first axis running backwards. */
static qmcl_array new_array(caller *own, int ghosts, int face_axis, int awkward)
{
    qmcl_array array = {.extent = {1, 1, 1}};
    for (int axis = 0; axis < info.axes; axis++)
        array.extent[axis] = own->box.cells[axis] + 2 * ghosts + (axis == face_axis);
    int64_t stride = awkward ? MEMBERS : 1;
    for (int i = 0; i < 3; i++) {
        array.stride[awkward ? i : 2 - i] = stride;
        stride *= array.extent[awkward ? i : 2 - i];
    }
    array.member_stride = awkward ? 1 : stride;
    array.data = own->memory[own->allocated++] = calloc((size_t)size_of(&array), sizeof(double));
    if (awkward) {
        array.data += (array.extent[0] - 1) * array.stride[0];
        array.stride[0] *= -1;
    }
    return array;
}

static caller new_caller(int awkward)
{
    caller own = {.box = {.members = MEMBERS}, .ghosts = info.ghosts + SPARE * awkward};
    memcpy(own.box.cells, CELLS, sizeof CELLS);
    EXPECT(qmcl_closure_create(model, &own.box, &own.closure, &error) == QMCL_OK);
    for (int input = 0; input < info.inputs; input++)
        own.inputs[input] = new_array(&own, own.ghosts, -1, awkward);
    for (int output = 0; output < info.outputs; output++)
        own.terms[output] = new_array(&own, 0, info.gives_fluxes ? output * info.axes / info.outputs : -1, awkward);
    own.novelty = new_array(&own, 0, -1, awkward);
    return own;
}

static void release(caller *own)
{
    qmcl_closure_free(own->closure);
    while (own->allocated)
        free(own->memory[--own->allocated]);
}

static void fill(caller *own, int step)
{
    int64_t place[4];
    for (int input = 0; input < info.inputs; input++) {
        for (int64_t number = 0; number < size_of(&own->inputs[input]); number++) {
            double *value = element(&own->inputs[input], number, place);
            int64_t phase = step + 7 * input + 11 * place[3];
            for (int axis = 0; axis < info.axes; axis++)
                phase += (2 + axis) * (place[axis] - own->ghosts);
            /* The spikes are for a closure that skips smooth sites. */
            *value = 1 + 0.05 * sin(0.2 * (double)phase) + 0.05 * (phase % 7 == 0);
        }
    }
}

static int evaluate(caller *own)
{
    const qmcl_results results = {.terms = own->terms, .novelty = &own->novelty};
    return qmcl_closure_evaluate(own->closure, own->inputs, &results, &error);
}

static void take_step(caller *own, int step)
{
    fill(own, step);
    EXPECT(evaluate(own) == QMCL_OK && error.code == QMCL_OK && error.message[0] == '\0');
}

static int same_values(const qmcl_array *first, const qmcl_array *second)
{
    int64_t place[4], differences = 0;
    for (int64_t number = 0; number < size_of(first); number++)
        differences += *element(first, number, place) != *element(second, number, place);
    return differences == 0;
}

static int same_results(const caller *first, const caller *second)
{
    int same = same_values(&first->novelty, &second->novelty);
    for (int output = 0; output < info.outputs; output++)
        same &= same_values(&first->terms[output], &second->terms[output]);
    return same;
}

static void test_memory_order_and_reset(void)
{
    caller plain = new_caller(0), awkward = new_caller(1);
    take_step(&awkward, 9);
    EXPECT(!same_results(&plain, &awkward));
    qmcl_closure_reset(awkward.closure);
    for (int step = 0; step < 3; step++) {
        take_step(&plain, step);
        take_step(&awkward, step);
        EXPECT(same_results(&plain, &awkward));
    }
    release(&plain);
    release(&awkward);
}

static void test_a_tendency_is_the_convergence_of_the_fluxes(void)
{
    caller plain = new_caller(0), awkward = new_caller(1);
    const int fields = info.gives_fluxes ? info.outputs / info.axes : info.outputs;
    qmcl_array tendencies[MOST];
    for (int field = 0; field < fields; field++)
        tendencies[field] = new_array(&awkward, 0, -1, 1);
    REFUSED(qmcl_closure_tendency(awkward.closure, awkward.inputs, NULL, &error), QMCL_BAD_ARGUMENT, "NULL");
    for (int step = 0; step < 3; step++) {
        take_step(&plain, step);
        fill(&awkward, step);
        EXPECT(qmcl_closure_tendency(awkward.closure, awkward.inputs, tendencies, &error) == QMCL_OK);
    }
    for (int field = 0; field < fields; field++) {
        for (int64_t number = 0; number < size_of(&tendencies[field]); number++) {
            int64_t place[4];
            const double found = *element(&tendencies[field], number, place);
            double expected = 0;
            for (int output = field, axis = 0; output < info.outputs; output += fields, axis++) {
                const qmcl_array *term = &plain.terms[output];
                const double *lower = term->data + place[3] * term->member_stride;
                for (int other = 0; other < 3; other++)
                    lower += place[other] * term->stride[other];
                const double width = info.spacing[axis] != 0 ? info.spacing[axis] : 1;
                expected += info.gives_fluxes ? (lower[0] - lower[term->stride[axis]]) / width : lower[0];
            }
            EXPECT(fabs(found - expected) <= 1e-12 * fabs(expected));
        }
    }
    release(&plain);
    release(&awkward);
}

static void test_bad_calls_change_nothing(void)
{
    caller own = new_caller(0), undisturbed = new_caller(0);
    for (int step = 0; step < info.hold; step++) {
        EXPECT(qmcl_closure_is_holding(own.closure) == (step > 0));
        take_step(&own, step);
        take_step(&undisturbed, step);
    }
    const qmcl_array input = own.inputs[0], term = own.terms[0];
    input.data[info.ghosts * (input.stride[0] + (info.axes > 1) * input.stride[1] + (info.axes > 2))] = NAN;
    REFUSED(evaluate(&own), QMCL_NOT_FINITE, qmcl_model_input_name(model, 0));
    REFUSED(qmcl_closure_warm_up(own.closure, own.inputs, &error), QMCL_NOT_FINITE, "NaN");
    fill(&own, 0);
    own.inputs[0].extent[0] -= 2;
    REFUSED(evaluate(&own), QMCL_BAD_ARGUMENT, "ghosts");
    own.inputs[0] = input;
    own.inputs[0].stride[0] = 0;
    REFUSED(evaluate(&own), QMCL_BAD_ARGUMENT, "no stride");
    own.inputs[0] = input;
    own.terms[0].extent[0] += 1;
    REFUSED(evaluate(&own), QMCL_BAD_ARGUMENT, qmcl_model_output_name(model, 0));
    own.terms[0] = term;
    own.terms[0].data = NULL;
    REFUSED(evaluate(&own), QMCL_BAD_ARGUMENT, "no data");
    own.terms[0] = term;
    REFUSED(qmcl_closure_evaluate(own.closure, NULL, NULL, &error), QMCL_BAD_ARGUMENT, "holding");
    REFUSED(qmcl_closure_evaluate(NULL, own.inputs, NULL, &error), QMCL_BAD_ARGUMENT, "NULL");
    EXPECT(qmcl_closure_set_mask(own.closure, &input, NULL) == QMCL_BAD_ARGUMENT);
    take_step(&own, 5);
    take_step(&undisturbed, 5);
    EXPECT(same_results(&own, &undisturbed));
    release(&own);
    release(&undisturbed);
}

static void test_saved_states(void)
{
    caller own = new_caller(0), later = new_caller(1);
    fill(&own, 0);
    EXPECT(qmcl_closure_warm_up(own.closure, own.inputs, &error) == QMCL_OK);
    take_step(&own, 1);
    const int64_t size = qmcl_closure_state_size(own.closure);
    double *state = malloc((size_t)size * sizeof *state);
    REFUSED(qmcl_closure_save(own.closure, state, size - 1, &error), QMCL_BAD_ARGUMENT, "values");
    EXPECT(qmcl_closure_save(own.closure, state, size, &error) == QMCL_OK);
    EXPECT(qmcl_closure_restore(later.closure, state, size, &error) == QMCL_OK);

    qmcl_closure *elsewhere;
    qmcl_box shifted = own.box;
    shifted.first[0] = 1;
    EXPECT(qmcl_closure_create(model, &shifted, &elsewhere, &error) == QMCL_OK);
    REFUSED(qmcl_closure_restore(elsewhere, state, size, &error), QMCL_BAD_STATE, "another box");
    REFUSED(qmcl_closure_restore(later.closure, state, size - 1, &error), QMCL_BAD_STATE, "values");
    state[size - 1] += 1;
    REFUSED(qmcl_closure_restore(later.closure, state, size, &error), QMCL_BAD_STATE, "damaged");
    for (int step = 2; step < 4; step++) {
        take_step(&own, step);
        take_step(&later, step);
        EXPECT(same_results(&own, &later));
    }
    qmcl_closure_free(elsewhere);
    free(state);
    release(&own);
    release(&later);
}

static void count_calls(int64_t *values, int64_t count, void *context)
{
    EXPECT(count > 0 && values[0] == 0);
    ++*(int *)context;
}

static void test_boxes(void)
{
    qmcl_closure *closure;
    qmcl_box box = {.cells = {-1, 1, 1}};
    REFUSED(qmcl_closure_create(model, &box, &closure, &error), QMCL_BAD_ARGUMENT, "-1 cells");
    box.cells[0] = INT64_MAX;
    REFUSED(qmcl_closure_create(model, &box, &closure, &error), QMCL_NO_MEMORY, "no memory");
    box = (qmcl_box){.cells = {1, 1, 1}, .spacing = {-2 * info.spacing[0]}};
    REFUSED(qmcl_closure_create(model, &box, &closure, &error), QMCL_BAD_ARGUMENT, "spacing");
    box = (qmcl_box){.cells = {1, 1, 1}, .instructions = 99};
    REFUSED(qmcl_closure_create(model, &box, &closure, &error), QMCL_BAD_ARGUMENT, "instructions");
    EXPECT(closure == NULL);

    /* An empty box still takes part in the sum. */
    int calls = 0;
    box = (qmcl_box){.cells = {0, 3, 3}, .sum = count_calls, .context = &calls};
    EXPECT(qmcl_closure_create(model, &box, &closure, &error) == QMCL_OK);
    EXPECT(qmcl_closure_evaluate(closure, NULL, NULL, &error) == QMCL_OK);
    EXPECT(calls == info.needs_sum);
    qmcl_closure_free(closure);
}

int main(int argc, char **argv)
{
    EXPECT(argc == 2);
    REFUSED(qmcl_model_read("", &model, &error), QMCL_CANNOT_READ, "missing");
    EXPECT(qmcl_model_read(argv[1], &model, &error) == QMCL_OK);
    EXPECT(qmcl_model_describe(model, &info, &error) == QMCL_OK && info.inputs <= MOST && info.outputs <= MOST);
    EXPECT(qmcl_model_input_name(model, info.inputs) == NULL && qmcl_model_output_name(model, -1) == NULL);
    test_memory_order_and_reset();
    test_a_tendency_is_the_convergence_of_the_fluxes();
    test_bad_calls_change_nothing();
    test_saved_states();
    test_boxes();
    qmcl_model_free(model);
    return EXIT_SUCCESS;
}
