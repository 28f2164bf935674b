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

int qmcl_has_instructions(int instructions)
{
    return qmcl_choose_kernels(instructions, 0) != NULL;
}

int qmcl_check_arithmetic(int single_precision, qmcl_error *error)
{
    for (int instructions = QMCL_PLAIN; instructions <= QMCL_AVX512; instructions++) {
        const qmcl_kernels *kernels = qmcl_choose_kernels(instructions, single_precision);
        const char *wrong = kernels ? kernels->wrong_function() : NULL;
        if (wrong)
            return qmcl_fail(error, QMCL_BAD_BUILD,
                             "this build of the library gets its %s wrong with %s instructions; compile it again with "
                             "-fno-fast-math, or with another compiler",
                             wrong, kernels->name);
    }
    return qmcl_succeed(error);
}

const char *qmcl_instructions_name(int instructions)
{
    const qmcl_kernels *kernels = qmcl_choose_kernels(instructions, 0);
    return kernels ? kernels->name : NULL;
}
