/* Which vector instructions this compiler can use. */
#ifndef QMCL_INSTRUCTIONS_H
#define QMCL_INSTRUCTIONS_H

#include "closure.h"

/* The width of the plain path. With 0 it uses no extension of standard C. */
#ifndef QMCL_PLAIN_BYTES
#if defined(__GNUC__) && !defined(__NVCOMPILER)
#define QMCL_PLAIN_BYTES 16
#else
#define QMCL_PLAIN_BYTES 0
#endif
#endif

#if defined(__x86_64__) && QMCL_PLAIN_BYTES == 16
#define QMCL_HAS_AVX 1
#else
#define QMCL_HAS_AVX 0
#endif

extern const qmcl_kernels qmcl_plain_single, qmcl_plain_double;
extern const qmcl_kernels qmcl_avx2_single, qmcl_avx2_double;
extern const qmcl_kernels qmcl_avx512_single, qmcl_avx512_double;

#endif
