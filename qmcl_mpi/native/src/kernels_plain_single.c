#define KERNELS qmcl_plain_single
#define INSTRUCTIONS_PLAIN
#define DOUBLE_PRECISION 0
#include "kernels/kernels.h"
