/* The weights file: named arrays of numbers or text, behind a version and before a checksum. All is little-endian.
 *
 *   "QMCLWGTS", the version (8 bytes), the file's size (8 bytes)
 *   for each array: its name (32 bytes, filled with zeros), its size in bytes (8 bytes), its content
 *   the CRC-32 of all that (4 bytes)
 *
 * Numbers are doubles, the whole ones too. Text is UTF-8, with a zero after each name.
 */
#ifndef QMCL_WEIGHTS_H
#define QMCL_WEIGHTS_H

#include "support.h"

enum { QMCL_HEADER_BYTES = 24 };

/* Arrays are read in the order in which they stand. After the first fault, `code` keeps it, and the functions
 * below give NULL or the least value that is allowed.
 */
typedef struct {
    const unsigned char *next, *end;
    uint32_t checksum;
    int version, single_precision;
    qmcl_pool *pool; /* owns all that is read */
    qmcl_error *error;
    int code;
} qmcl_reader;

/* Check as much of the header as is `available`, and give the size that it states. */
int qmcl_check_header(const unsigned char *bytes, size_t available, size_t *size, qmcl_error *error);

void qmcl_start_reading(qmcl_reader *reader, const void *bytes, size_t size, qmcl_pool *pool, qmcl_error *error);
int qmcl_finish_reading(qmcl_reader *reader);
/* Note a fault unless the arrays agree with each other as `what` says. */
void qmcl_require(qmcl_reader *reader, int holds, const char *what);
void *qmcl_reserve(qmcl_reader *reader, int64_t count, size_t item_size);

int qmcl_read_whole(qmcl_reader *reader, const char *name, int least, int most);
double qmcl_read_number(qmcl_reader *reader, const char *name, double least, double most);
const int *qmcl_read_wholes(qmcl_reader *reader, const char *name, int64_t count, int least, int most);
const double *qmcl_read_doubles(qmcl_reader *reader, const char *name, int64_t count);
/* Floats or doubles, by the reader's precision. */
const void *qmcl_read_reals(qmcl_reader *reader, const char *name, int64_t count);
const char *const *qmcl_read_names(qmcl_reader *reader, const char *name, int count);

#endif
