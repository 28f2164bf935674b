#define PASS qmcl_window_avx512
#define INSTRUCTIONS_AVX512
#include "pass.h"
