#define PASS qmcl_window_avx2
#define INSTRUCTIONS_AVX2
#include "pass.h"
