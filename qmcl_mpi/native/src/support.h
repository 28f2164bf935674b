/* Errors, memory and hashes. */
#ifndef QMCL_SUPPORT_H
#define QMCL_SUPPORT_H

#include "qmcl.h"

#include <string.h>

#ifdef __GNUC__
#define QMCL_LIKE_PRINTF(format_at) __attribute__((format(printf, format_at, format_at + 1)))
#else
#define QMCL_LIKE_PRINTF(format_at)
#endif

enum { QMCL_ALIGNMENT = 64 };

/* Both return the code that they note. */
int qmcl_succeed(qmcl_error *error);
int qmcl_fail(qmcl_error *error, int code, const char *format, ...) QMCL_LIKE_PRINTF(3);

/* Allocations that are freed together. After one has failed, all do, so it is enough to check at the end. */
typedef struct {
    void *latest;
    int exhausted;
} qmcl_pool;

/* Zeroed and aligned. The count is a double, so that a product of sizes cannot wrap around. */
void *qmcl_allocate(qmcl_pool *pool, double count, size_t item_size);
void qmcl_release(qmcl_pool *pool);

/* CRC-32, as in zlib. Pass 0, or the checksum of the bytes before these. */
uint32_t qmcl_checksum(uint32_t before, const void *bytes, size_t size);

/* Fold one more key into a hash that begins at 0, with the SplitMix64 finaliser. */
static inline uint64_t qmcl_mix(uint64_t hash, uint64_t key)
{
    hash = (hash ^ key) + UINT64_C(0x9E3779B97F4A7C15);
    hash = (hash ^ (hash >> 30)) * UINT64_C(0xBF58476D1CE4E5B9);
    hash = (hash ^ (hash >> 27)) * UINT64_C(0x94D049BB133111EB);
    return hash ^ (hash >> 31);
}

/* A number in (0, 1). */
static inline double qmcl_uniform(uint64_t hash)
{
    return ((double)(int64_t)(hash >> 12) + 0.5) * 0x1p-52;
}

/* These two work on the bits in memory, since unsafe-math flags let a compiler assume that every double is finite. */
static inline int qmcl_is_finite(const double *value)
{
    uint64_t bits;
    memcpy(&bits, value, sizeof bits);
    return (bits >> 52 & 0x7FF) != 0x7FF;
}

static inline void qmcl_set_to_nan(double *value)
{
    const volatile uint64_t unforeseen = UINT64_MAX;
    const uint64_t bits = unforeseen;
    memcpy(value, &bits, sizeof bits);
}

static inline int64_t qmcl_least(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline int64_t qmcl_most(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

/* How many groups of `size` hold `count` things. */
static inline int64_t qmcl_groups(int64_t count, int64_t size)
{
    return (count + size - 1) / size;
}

#endif
