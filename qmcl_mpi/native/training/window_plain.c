#define PASS qmcl_window_plain
#define INSTRUCTIONS_PLAIN
#include "pass.h"
