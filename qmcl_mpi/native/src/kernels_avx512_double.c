#define KERNELS qmcl_avx512_double
#define INSTRUCTIONS_AVX512
#define DOUBLE_PRECISION 1
#include "kernels/kernels.h"
