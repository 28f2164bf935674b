/* What the compiler is told, for the set of instructions that the including file has named. */

#if defined(INSTRUCTIONS_AVX512)
#define NAME "avx512"
#define VECTOR_BYTES 64
#define TARGET __attribute__((target("avx512f")))
#elif defined(INSTRUCTIONS_AVX2)
#define NAME "avx2"
#define VECTOR_BYTES 32
#define TARGET __attribute__((target("avx2,fma")))
#else
#define NAME "plain"
#define VECTOR_BYTES QMCL_PLAIN_BYTES
#define TARGET
#endif
