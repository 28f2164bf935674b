#define KERNELS qmcl_avx2_double
#define INSTRUCTIONS_AVX2
#define DOUBLE_PRECISION 1
#include "kernels/kernels.h"
