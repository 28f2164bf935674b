#include "support.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

int qmcl_succeed(qmcl_error *error)
{
    if (error) {
        error->code = QMCL_OK;
        error->message[0] = '\0';
    }
    return QMCL_OK;
}

int qmcl_fail(qmcl_error *error, int code, const char *format, ...)
{
    if (error) {
        va_list values;
        va_start(values, format);
        vsnprintf(error->message, sizeof error->message, format, values);
        va_end(values);
        error->code = code;
    }
    return code;
}

/* A block begins with the address of the block before it. */
void *qmcl_allocate(qmcl_pool *pool, double count, size_t item_size)
{
    const double most_bytes = SIZE_MAX > UINT32_MAX ? 0x1p46 : 0x1p30;
    const double bytes = count * (double)item_size + 2 * QMCL_ALIGNMENT;
    void **block = pool->exhausted || bytes > most_bytes ? NULL : calloc((size_t)bytes, 1);
    if (!block) {
        pool->exhausted = 1;
        return NULL;
    }
    *block = pool->latest;
    pool->latest = block;
    char *after_link = (char *)(block + 1);
    return after_link + (QMCL_ALIGNMENT - (uintptr_t)after_link % QMCL_ALIGNMENT);
}

void qmcl_release(qmcl_pool *pool)
{
    while (pool->latest) {
        void **block = pool->latest;
        pool->latest = *block;
        free(block);
    }
}

uint32_t qmcl_checksum(uint32_t before, const void *bytes, size_t size)
{
    uint32_t of_byte[256];
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t rest = byte;
        for (int bit = 0; bit < 8; bit++)
            rest = (rest >> 1) ^ (rest & 1 ? UINT32_C(0xEDB88320) : 0);
        of_byte[byte] = rest;
    }
    uint32_t rest = ~before;
    for (size_t i = 0; i < size; i++)
        rest = (rest >> 8) ^ of_byte[(rest ^ ((const unsigned char *)bytes)[i]) & 0xFF];
    return ~rest;
}
