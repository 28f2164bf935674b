/* Choosing vector instructions at run time. */
#include "instructions.h"

const qmcl_kernels *qmcl_choose_kernels(int instructions, int single_precision)
{
    const int takes_best = instructions == QMCL_BEST;
#if QMCL_HAS_AVX
    if ((takes_best || instructions == QMCL_AVX512) && __builtin_cpu_supports("avx512f"))
        return single_precision ? &qmcl_avx512_single : &qmcl_avx512_double;
    if ((takes_best || instructions == QMCL_AVX2) && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return single_precision ? &qmcl_avx2_single : &qmcl_avx2_double;
#endif
    if (takes_best || instructions == QMCL_PLAIN)
        return single_precision ? &qmcl_plain_single : &qmcl_plain_double;
    return NULL;
}

const char *qmcl_instructions_name(int instructions)
{
    const qmcl_kernels *kernels = qmcl_choose_kernels(instructions, 0);
    return kernels ? kernels->name : NULL;
}
