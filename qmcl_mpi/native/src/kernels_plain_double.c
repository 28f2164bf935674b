#define KERNELS qmcl_plain_double
#define INSTRUCTIONS_PLAIN
#define DOUBLE_PRECISION 1
#include "kernels/kernels.h"
