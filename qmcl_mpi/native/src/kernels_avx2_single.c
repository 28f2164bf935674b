#define KERNELS qmcl_avx2_single
#define INSTRUCTIONS_AVX2
#define DOUBLE_PRECISION 0
#include "kernels/kernels.h"
