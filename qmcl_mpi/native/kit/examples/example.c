/* Closes a few steps on one box, restarts on the way, and compares the results with those from Python. It does
 * so with each set of instructions that the processor has; a solver leaves box.instructions at zero, for the best.
 *
 *   example_c weights.qmcl examples/expected.txt
 *
 * That text file begins with the box's cells on three axes, the number of steps and the tolerance. If the model
 * needs them, the cells' widths along each axis follow, with their ghosts. For each step the file then has the inputs
 * with their ghosts, the outputs and the novelty. The last axis always runs fastest.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "qmcl.h"

static void stop(const char *reason)
{
    fprintf(stderr, "example_c: %s\n", reason);
    exit(EXIT_FAILURE);
}

static void check(int code, const qmcl_error *error)
{
    if (code != QMCL_OK)
        stop(error->message);
}

static void *zeros(int64_t count, size_t item_size)
{
    void *memory = calloc((size_t)count, item_size);
    if (!memory)
        stop("out of memory");
    return memory;
}

static double next_number(FILE *file)
{
    double value;
    if (fscanf(file, "%lf", &value) != 1)
        stop("the expected values end too early");
    return value;
}

static int64_t size_of(const qmcl_array *array)
{
    return array->extent[0] * array->extent[1] * array->extent[2];
}

/* In C's order, with `ghosts` around the box, and one more face along `face_axis` unless that is -1. */
static qmcl_array new_array(const qmcl_info *info, const qmcl_box *box, int ghosts, int face_axis)
{
    qmcl_array array = {.extent = {1, 1, 1}};
    for (int axis = 0; axis < info->axes; axis++)
        array.extent[axis] = box->cells[axis] + 2 * ghosts + (axis == face_axis);
    array.stride[2] = 1;
    array.stride[1] = array.extent[2];
    array.stride[0] = array.extent[1] * array.extent[2];
    array.data = zeros(size_of(&array), sizeof(double));
    return array;
}

static void read_next(const qmcl_array *array, FILE *file)
{
    for (int64_t i = 0; i < size_of(array); i++)
        array->data[i] = next_number(file);
}

/* The largest difference from the file's next values, over the largest of those. */
static double difference(const qmcl_array *array, FILE *file)
{
    double worst = 0, largest = 1e-300;
    for (int64_t i = 0; i < size_of(array); i++) {
        const double expected = next_number(file);
        const double gap = fabs(array->data[i] - expected);
        worst = isnan(gap) ? HUGE_VAL : fmax(worst, gap);
        largest = fmax(largest, fabs(expected));
    }
    return worst / largest;
}

/* Only stretched cells have `widths`. */
static qmcl_closure *new_closure(const qmcl_model *model, const qmcl_box *box, const qmcl_array *widths)
{
    qmcl_error error;
    qmcl_closure *closure;
    check(qmcl_closure_create(model, box, &closure, &error), &error);
    if (widths[0].data)
        check(qmcl_closure_set_spacing(closure, widths, &error), &error);
    return closure;
}

/* What a solver does when one job ends and the next begins. */
static qmcl_closure *restarted(qmcl_closure *closure, const qmcl_model *model, const qmcl_box *box,
                               const qmcl_array *widths)
{
    qmcl_error error;
    const int64_t size = qmcl_closure_state_size(closure);
    double *state = zeros(size, sizeof(double));
    check(qmcl_closure_save(closure, state, size, &error), &error);
    qmcl_closure_free(closure);

    closure = new_closure(model, box, widths);
    check(qmcl_closure_restore(closure, state, size, &error), &error);
    free(state);
    return closure;
}

/* False if the results differ from those in the file. */
static int agrees(const qmcl_model *model, int instructions, const char *expected_path)
{
    qmcl_error error;
    qmcl_info info;
    check(qmcl_model_describe(model, &info, &error), &error);

    FILE *file = fopen(expected_path, "r");
    if (!file)
        stop("the expected values cannot be opened");
    qmcl_box box = {.members = 1, .instructions = instructions};
    for (int axis = 0; axis < 3; axis++)
        box.cells[axis] = box.whole[axis] = box.period[axis] = (int64_t)next_number(file);
    const int steps = (int)next_number(file);
    const double tolerance = next_number(file);
    qmcl_array widths[3] = {{.data = NULL}};
    for (int axis = 0; info.needs_spacing && axis < info.axes; axis++) {
        widths[axis] = new_array(&info, &box, info.ghosts, -1);
        read_next(&widths[axis], file);
    }
    qmcl_closure *closure = new_closure(model, &box, widths);

    qmcl_array *inputs = zeros(info.inputs, sizeof *inputs), *terms = zeros(info.outputs, sizeof *terms);
    for (int input = 0; input < info.inputs; input++)
        inputs[input] = new_array(&info, &box, info.ghosts, -1);
    for (int output = 0; output < info.outputs; output++)
        terms[output] = new_array(&info, &box, 0, info.gives_fluxes ? output * info.axes / info.outputs : -1);
    const qmcl_array novelty = new_array(&info, &box, 0, -1);
    const qmcl_results results = {.terms = terms, .novelty = &novelty};

    double worst = 0;
    for (int step = 0; step < steps; step++) {
        /* Here a solver fills its ghost cells. */
        for (int input = 0; input < info.inputs; input++)
            read_next(&inputs[input], file);
        check(qmcl_closure_evaluate(closure, inputs, &results, &error), &error);
        /* Here it adds the terms to its own fluxes or tendencies, in every stage of the step. */
        for (int output = 0; output < info.outputs; output++)
            worst = fmax(worst, difference(&terms[output], file));
        worst = fmax(worst, difference(&novelty, file));
        if (step == 0)
            closure = restarted(closure, model, &box, widths);
    }
    printf("C, with %s instructions: off by %.1e from Python, where %.0e is allowed\n",
           qmcl_closure_instructions(closure), worst, tolerance);

    for (int input = 0; input < info.inputs; input++)
        free(inputs[input].data);
    for (int output = 0; output < info.outputs; output++)
        free(terms[output].data);
    for (int axis = 0; axis < info.axes; axis++)
        free(widths[axis].data);
    free(novelty.data);
    free(inputs);
    free(terms);
    fclose(file);
    qmcl_closure_free(closure);
    return worst <= tolerance;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        stop("give the weights file and the expected values");
    qmcl_error error;
    qmcl_model *model;
    check(qmcl_model_read(argv[1], &model, &error), &error);
    int all_agree = 1;
    for (int instructions = QMCL_PLAIN; instructions <= QMCL_AVX512; instructions++)
        if (qmcl_has_instructions(instructions))
            all_agree &= agrees(model, instructions, argv[2]);
    qmcl_model_free(model);
    return all_agree ? EXIT_SUCCESS : EXIT_FAILURE;
}
