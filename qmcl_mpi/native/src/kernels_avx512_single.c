#define KERNELS qmcl_avx512_single
#define INSTRUCTIONS_AVX512
#define DOUBLE_PRECISION 0
#include "kernels/kernels.h"
