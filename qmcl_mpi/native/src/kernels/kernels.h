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

/* Four rows of three vectors, a row of operands and one factor fill the sixteen registers of AVX2. */
enum { VECTORS = 3 };

#include "target.h"
#include "rows.h"
#include "functions.h"
#include "products.h"
#include "self_check.h"

#include "features.h"
#include "density.h"
#include "measurement.h"
#include "scatter.h"
#include "roughness.h"
#include "tile.h"

/* As `qmcl_is_finite`. Only an exponent whose bits are all ones carries into the sign. */
KERNEL int all_finite(const double *values, int64_t count)
{
    uint64_t carries = 0;
    for (int64_t i = 0; i < count; i++) {
        uint64_t bits;
        memcpy(&bits, &values[i], sizeof bits);
        carries |= (bits + (UINT64_C(1) << 52)) ^ bits;
    }
    return !(carries >> 63);
}

const qmcl_kernels KERNELS = {
    .name = NAME,
    .tile_sites = LANES,
    .real_size = sizeof(real),
    .scratch_rows = scratch_rows,
    .wrong_function = wrong_function,
    .all_finite = all_finite,
    .list_rough_sites = list_rough_sites,
    .read_tile = read_tile,
    .scatter_line = scatter_line,
};

#endif
