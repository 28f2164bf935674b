#include "weights.h"

#include <float.h>
#include <math.h>
#include <string.h>

enum { VERSION = 3, NAME_BYTES = 32, NUMBER_BYTES = 8, CHECKSUM_BYTES = 4, MOST_BYTES = 1 << 30 };
static const char MAGIC[] = "QMCLWGTS";

static uint64_t little_endian(const unsigned char *bytes, int count)
{
    uint64_t value = 0;
    for (int i = 0; i < count; i++)
        value |= (uint64_t)bytes[i] << (8 * i);
    return value;
}

static double number_at(const unsigned char *content, int64_t index)
{
    const uint64_t bits = little_endian(content + NUMBER_BYTES * index, NUMBER_BYTES);
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

int qmcl_check_header(const unsigned char *bytes, size_t available, size_t *size, qmcl_error *error)
{
    const size_t magic_bytes = sizeof MAGIC - 1;
    if (available < magic_bytes || memcmp(bytes, MAGIC, magic_bytes) != 0)
        return qmcl_fail(error, QMCL_BAD_WEIGHTS, "this is no weights file; `qmcl export` makes one from a model");
    if (available < QMCL_HEADER_BYTES)
        return qmcl_fail(error, QMCL_BAD_WEIGHTS, "the weights are truncated within their header");
    const unsigned long long version = little_endian(bytes + 8, 8), stated = little_endian(bytes + 16, 8);
    if (version < 1 || version > VERSION)
        return qmcl_fail(error, QMCL_BAD_WEIGHTS,
                         "the weights have version %llu, but this library reads up to %d; build the sources that "
                         "came with them", version, VERSION);
    if (stated > MOST_BYTES)
        return qmcl_fail(error, QMCL_BAD_WEIGHTS, "the weights are oversized: they claim %llu bytes, above 1 GiB",
                         stated);
    if (stated < QMCL_HEADER_BYTES + CHECKSUM_BYTES)
        return qmcl_fail(error, QMCL_BAD_WEIGHTS, "the weights are damaged: they claim only %llu bytes", stated);
    *size = (size_t)stated;
    return QMCL_OK;
}

void qmcl_start_reading(qmcl_reader *reader, const void *bytes, size_t size, qmcl_pool *pool, qmcl_error *error)
{
    size_t stated = 0;
    *reader = (qmcl_reader){.pool = pool, .error = error, .code = qmcl_check_header(bytes, size, &stated, error)};
    if (reader->code)
        return;
    if (size < stated) {
        reader->code = qmcl_fail(error, QMCL_BAD_WEIGHTS, "the weights are truncated: %zu of %zu bytes", size, stated);
    } else if (size > stated) {
        reader->code = qmcl_fail(error, QMCL_BAD_WEIGHTS, "the weights are oversized: more follows their %zu bytes",
                                 stated);
    } else {
        reader->next = (const unsigned char *)bytes + QMCL_HEADER_BYTES;
        reader->end = (const unsigned char *)bytes + size - CHECKSUM_BYTES;
        reader->version = (int)little_endian((const unsigned char *)bytes + 8, 8);
        reader->checksum = qmcl_checksum(0, bytes, size - CHECKSUM_BYTES);
        qmcl_require(reader, reader->checksum == little_endian(reader->end, CHECKSUM_BYTES), "the checksum must match");
    }
}

int qmcl_finish_reading(qmcl_reader *reader)
{
    qmcl_require(reader, reader->next == reader->end, "no array may follow the model's last");
    return reader->code;
}

void qmcl_require(qmcl_reader *reader, int holds, const char *what)
{
    if (!reader->code && !holds)
        reader->code = qmcl_fail(reader->error, QMCL_BAD_WEIGHTS, "the weights are damaged: %s", what);
}

static void refuse(qmcl_reader *reader, const char *name, const char *fault)
{
    reader->code = qmcl_fail(reader->error, QMCL_BAD_WEIGHTS, "the weights are damaged: '%s' %s", name, fault);
}

void *qmcl_reserve(qmcl_reader *reader, int64_t count, size_t item_size)
{
    if (reader->code)
        return NULL;
    void *memory = qmcl_allocate(reader->pool, (double)count, item_size);
    if (!memory)
        reader->code = qmcl_fail(reader->error, QMCL_NO_MEMORY, "there is no memory for the weights");
    return memory;
}

/* The content of the next array, which must have this name. */
static const unsigned char *next_array(qmcl_reader *reader, const char *name, int64_t *size)
{
    if (reader->code)
        return NULL;
    const int64_t room = (reader->end - reader->next) - (NAME_BYTES + NUMBER_BYTES);
    if (room < 0 || strncmp((const char *)reader->next, name, NAME_BYTES) != 0) {
        refuse(reader, name, "is missing");
        return NULL;
    }
    const uint64_t stated = little_endian(reader->next + NAME_BYTES, NUMBER_BYTES);
    if (stated > (uint64_t)room) {
        refuse(reader, name, "reaches beyond the end");
        return NULL;
    }
    const unsigned char *content = reader->next + NAME_BYTES + NUMBER_BYTES;
    *size = (int64_t)stated;
    reader->next = content + *size;
    return content;
}

/* Likewise, for `count` numbers between two bounds. */
static const unsigned char *next_numbers(qmcl_reader *reader, const char *name, int64_t count, double least,
                                         double most)
{
    int64_t size = 0;
    const unsigned char *content = next_array(reader, name, &size);
    if (!content)
        return NULL;
    if (size % NUMBER_BYTES || size / NUMBER_BYTES != count) {
        refuse(reader, name, "has the wrong size");
        return NULL;
    }
    for (int64_t i = 0; i < count; i++) {
        const double value = number_at(content, i);
        if (!qmcl_is_finite(&value) || value < least || value > most) {
            refuse(reader, name, "holds a value that is out of range");
            return NULL;
        }
    }
    return content;
}

double qmcl_read_number(qmcl_reader *reader, const char *name, double least, double most)
{
    const unsigned char *content = next_numbers(reader, name, 1, least, most);
    return content ? number_at(content, 0) : least;
}

const int *qmcl_read_wholes(qmcl_reader *reader, const char *name, int64_t count, int least, int most)
{
    const unsigned char *content = next_numbers(reader, name, count, least, most);
    int *values = qmcl_reserve(reader, count, sizeof *values);
    for (int64_t i = 0; values && i < count; i++) {
        values[i] = (int)number_at(content, i);
        if (values[i] != number_at(content, i)) {
            refuse(reader, name, "holds a value that is not whole");
            return NULL;
        }
    }
    return values;
}

int qmcl_read_whole(qmcl_reader *reader, const char *name, int least, int most)
{
    const int *value = qmcl_read_wholes(reader, name, 1, least, most);
    return value ? *value : least;
}

const double *qmcl_read_doubles(qmcl_reader *reader, const char *name, int64_t count)
{
    const unsigned char *content = next_numbers(reader, name, count, -DBL_MAX, DBL_MAX);
    double *values = qmcl_reserve(reader, count, sizeof *values);
    for (int64_t i = 0; values && i < count; i++)
        values[i] = number_at(content, i);
    return values;
}

const void *qmcl_read_reals(qmcl_reader *reader, const char *name, int64_t count)
{
    if (!reader->single_precision)
        return qmcl_read_doubles(reader, name, count);
    const unsigned char *content = next_numbers(reader, name, count, -FLT_MAX, FLT_MAX);
    float *values = qmcl_reserve(reader, count, sizeof *values);
    for (int64_t i = 0; values && i < count; i++)
        values[i] = (float)number_at(content, i);
    return values;
}

const char *const *qmcl_read_names(qmcl_reader *reader, const char *name, int count)
{
    int64_t size = 0;
    const unsigned char *content = next_array(reader, name, &size);
    char *text = qmcl_reserve(reader, size, 1);
    const char **names = qmcl_reserve(reader, count, sizeof *names);
    if (reader->code)
        return NULL;
    memcpy(text, content, (size_t)size);
    int64_t start = 0;
    for (int i = 0; i < count; i++) {
        const char *zero = memchr(text + start, '\0', (size_t)(size - start));
        if (!zero) {
            refuse(reader, name, "holds too few names");
            return NULL;
        }
        names[i] = text + start;
        start = zero - text + 1;
    }
    return names;
}
