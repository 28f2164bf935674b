/* Mutates weights files, and runs every model that the reader accepts:  fuzz_weights SEED ROUNDS FILE...
 *
 * Blind changes would all stop at the checksum. So most change one array, and then mend the checksum and the sizes
 * of the arrays that the reader complains about. The sanitisers are the judge.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "support.h"

enum { HEADER = 24, NAME = 32, LABEL = NAME + 8, CHECKSUM = 4, MOST_BYTES = 1 << 20, MOST_ARRAYS = 512, MENDS = 12 };
enum { EARLY_BYTES = 2000 }; /* where most of the labels are */
enum { MOST_WORK = 200000 }; /* values of input, beyond which a model is only loaded */

typedef struct {
    unsigned char bytes[MOST_BYTES];
    size_t size;
} file;

static uint64_t seed;
static long accepted, evaluated;

static size_t below(size_t end)
{
    seed = qmcl_mix(seed, 1);
    return end ? (size_t)(seed % end) : 0;
}

static size_t content_size(const file *own, size_t label)
{
    uint64_t size;
    memcpy(&size, own->bytes + label + NAME, sizeof size);
    return (size_t)size;
}

static size_t find_labels(const file *own, size_t *labels)
{
    size_t count = 0;
    for (size_t at = HEADER; at + CHECKSUM < own->size && count < MOST_ARRAYS; at += LABEL + content_size(own, at))
        labels[count++] = at;
    return count;
}

static void seal(file *own)
{
    const uint64_t size = own->size;
    memcpy(own->bytes + 16, &size, sizeof size);
    const uint32_t checksum = qmcl_checksum(0, own->bytes, own->size - CHECKSUM);
    memcpy(own->bytes + own->size - CHECKSUM, &checksum, sizeof checksum);
}

/* A longer array repeats its content. */
static void resize(file *own, size_t label, double wanted)
{
    const size_t old_size = content_size(own, label), end = label + LABEL + old_size;
    if (!(wanted >= 0 && wanted + (double)(own->size - old_size) < MOST_BYTES))
        return;
    const uint64_t size = (uint64_t)wanted;
    unsigned char *content = own->bytes + label + LABEL;
    memmove(content + size, own->bytes + end, own->size - end);
    for (size_t i = old_size; i < size; i++)
        content[i] = old_size ? content[i % old_size] : 0;
    memcpy(own->bytes + label + NAME, &size, sizeof size);
    own->size += size - old_size;
}

/* Returns the new number over the old one. */
static double change_number(file *own, size_t label)
{
    const double extremes[] = {0, -1, 0.5, 64, 65, 2147483647, 4294967296, 1e38, 1e308, -1e308, 1e-320, NAN, INFINITY};
    const size_t count = content_size(own, label) / sizeof(double);
    if (count == 0)
        return 1;
    unsigned char *place = own->bytes + label + LABEL + sizeof(double) * below(count);
    double old;
    memcpy(&old, place, sizeof old);
    const double extreme = extremes[below(sizeof extremes / sizeof(double))];
    const double choices[] = {old + 1, old - 1, 2 * old, (double)below(9), extreme};
    const double chosen = choices[below(sizeof choices / sizeof(double))];
    memcpy(place, &chosen, sizeof chosen);
    return old != 0 ? chosen / old : 1;
}

static void use(const qmcl_model *model)
{
    qmcl_info info;
    qmcl_model_describe(model, &info, NULL);
    qmcl_box box = {.members = 1, .instructions = (int)below(2), .lower_faces_only = (int)below(2)};
    qmcl_array array = {.extent = {1, 1, 1}};
    int64_t size = 1;
    for (int axis = 0; axis < info.axes; axis++) {
        box.cells[axis] = 1 + (int64_t)below(3);
        box.whole[axis] = box.cells[axis];
        box.period[axis] = (int64_t)below(2) * box.cells[axis];
        array.extent[axis] = box.cells[axis] + 2 * info.ghosts;
        array.stride[axis] = size;
        size *= array.extent[axis];
    }
    qmcl_closure *closure;
    if (size * info.inputs > MOST_WORK || qmcl_closure_create(model, &box, &closure, NULL))
        return;
    array.data = malloc((size_t)size * sizeof(double));
    for (int64_t i = 0; i < size; i++)
        array.data[i] = below(4) > 0;
    qmcl_closure_set_mask(closure, &array, NULL);
    qmcl_array *inputs = malloc((size_t)info.inputs * sizeof *inputs);
    for (int input = 0; input < info.inputs; input++)
        inputs[input] = array;
    if (info.needs_spacing) {
        for (int64_t i = 0; i < size; i++)
            array.data[i] += 1;
        qmcl_closure_set_spacing(closure, (qmcl_array[]){array, array, array}, NULL);
    }
    for (int step = 0; step < 2; step++)
        evaluated += qmcl_closure_evaluate(closure, inputs, NULL, NULL) == QMCL_OK;
    free(inputs);
    free(array.data);
    qmcl_closure_free(closure);
}

/* From memory of just the file's size, so that a read beyond it is caught. */
static int try_file(const file *own, qmcl_error *error)
{
    unsigned char *bytes = malloc(own->size);
    memcpy(bytes, own->bytes, own->size);
    qmcl_model *model;
    const int code = qmcl_model_parse(bytes, own->size, &model, error);
    free(bytes);
    if ((code == QMCL_OK) != (model != NULL) || (code == QMCL_OK) != (error->message[0] == '\0'))
        abort();
    if (model) {
        accepted++;
        use(model);
        qmcl_model_free(model);
    }
    return code;
}

static void change_arrays(file *own)
{
    size_t labels[MOST_ARRAYS], count, mended = 0;
    double ratio = 1;
    for (size_t changes = 1 + below(3) * below(2); changes > 0; changes--) {
        count = find_labels(own, labels);
        const size_t label = labels[below(count)];
        if (below(10))
            ratio *= change_number(own, label);
        else
            resize(own, label, (double)below(2 * content_size(own, label) + 17));
    }
    qmcl_error error;
    char complaint[NAME + 32];
    for (int mends = 0; mends < MENDS; mends++) {
        seal(own);
        if (try_file(own, &error) == QMCL_OK)
            return;
        for (count = find_labels(own, labels); mended < count; mended++) {
            const char *name = (const char *)own->bytes + labels[mended];
            snprintf(complaint, sizeof complaint, "'%.32s' has the wrong size", name);
            if (strstr(error.message, complaint))
                break;
        }
        if (mended == count)
            return;
        resize(own, labels[mended], round(ratio * (double)content_size(own, labels[mended])));
        mended++;
    }
}

static void change_bytes(file *own)
{
    qmcl_error error;
    if (below(2))
        own->size = 1 + below(own->size);
    for (size_t changes = below(4); changes > 0; changes--) {
        const size_t place = below(own->size > EARLY_BYTES && below(2) ? EARLY_BYTES : own->size);
        own->bytes[place] = (unsigned char)below(256);
    }
    if (own->size >= HEADER + CHECKSUM && below(4))
        seal(own);
    try_file(own, &error);
}

int main(int argc, char **argv)
{
    static file original, changed;
    if (argc < 4)
        return EXIT_FAILURE;
    seed = strtoull(argv[1], NULL, 10);
    const long rounds = strtol(argv[2], NULL, 10);
    for (int number = 3; number < argc; number++) {
        FILE *stream = fopen(argv[number], "rb");
        if (!stream)
            return EXIT_FAILURE;
        original.size = fread(original.bytes, 1, MOST_BYTES, stream);
        fclose(stream);
        qmcl_error error;
        if (try_file(&original, &error))
            return EXIT_FAILURE;
        for (long done = 0; done < rounds; done++) {
            memcpy(changed.bytes, original.bytes, changed.size = original.size);
            (below(4) ? change_arrays : change_bytes)(&changed);
        }
    }
    printf("%ld mutations, %ld accepted, %ld steps evaluated\n", rounds * (argc - 3), accepted, evaluated);
    return EXIT_SUCCESS;
}
