/* All arithmetic, written once. Each kernels_*.c includes this for one precision and one set of instructions.
 *
 * A lane of a vector is a site, and lanes never meet. So a site's result is the same, bit for bit, wherever it lies
 * in a tile, a box or a thread's share.
 */
#include "../instructions.h"

#include <float.h>
#include <math.h>
#include <string.h>

#if defined(INSTRUCTIONS_PLAIN) || QMCL_HAS_AVX

#if defined(INSTRUCTIONS_AVX512)
#define NAME "avx512"
#define VECTOR_BYTES 64
#define TARGET __attribute__((target("avx512f")))
#elif defined(INSTRUCTIONS_AVX2)
#define NAME "avx2"
#define VECTOR_BYTES 32
#define TARGET __attribute__((target("avx2,fma")))
#else
#define NAME "plain"
#define VECTOR_BYTES QMCL_PLAIN_BYTES
#define TARGET
#endif

#include "rows.h"
#include "functions.h"
#include "products.h"
#include "self_check.h"

#include "features.h"
#include "density.h"
#include "measurement.h"
#include "scatter.h"
#include "tile.h"

const qmcl_kernels KERNELS = {
    .name = NAME,
    .tile_sites = LANES,
    .real_size = sizeof(real),
    .scratch_rows = scratch_rows,
    .wrong_function = wrong_function,
    .read_tile = read_tile,
    .scatter_line = scatter_line,
};

#endif
