/* A pure density operator, held as its unit vector ρ of basis coefficients, block after block. */

/* Φρ */
KERNEL void to_samples(row *amplitude, const qmcl_head *head, const row *density)
{
    for (const qmcl_block *block = head->block; block < head->block + head->blocks; block++) {
        multiply(amplitude, matrix_of(block->basis, block->samples, block->functions), density);
        amplitude += block->samples;
        density += block->functions;
    }
}

/* Φᵀb */
KERNEL void to_basis(row *density, const qmcl_head *head, const row *amplitude)
{
    for (const qmcl_block *block = head->block; block < head->block + head->blocks; block++) {
        multiply(density, transposed(matrix_of(block->basis, block->samples, block->functions)), amplitude);
        amplitude += block->samples;
        density += block->functions;
    }
}

/* Scale to unit norm. A state that holds mostly round-off becomes uninformative, and gets a 1 in the result. */
KERNEL row normalise(row *density, const qmcl_head *head)
{
    const real *uninformative = head->uninformative;
    const row least_norm = all((real)1e-8), norm = root(dot(density, density, head->functions));
    const row scale = over(all(1), if_above(norm, least_norm, norm, all(1)));
    for (int i = 0; i < head->functions; i++)
        density[i] = if_above(norm, least_norm, times(density[i], scale), all(uninformative[i]));
    return if_above(norm, least_norm, all(0), all(1));
}

INLINE int count_collapsed(row collapsed, const tile *own)
{
    real lanes[LANES];
    to_lanes(lanes, collapsed);
    int count = 0;
    for (int lane = 0; lane < own->count; lane++)
        count += lanes[lane] != 0;
    return count;
}

/* Pρ, normalised. These functions return how many states have collapsed. */
KERNEL int transfer(row *density, const qmcl_head *head, const row *earlier, const tile *own)
{
    int first = 0;
    for (const qmcl_block *block = head->block; block < head->block + head->blocks; block++) {
        multiply(density + first, matrix_of(block->transfer, block->functions, block->functions), earlier + first);
        first += block->functions;
    }
    return count_collapsed(normalise(density, head), own);
}

KERNEL void forget(row *density, const qmcl_head *head)
{
    const real *uninformative = head->uninformative, kept = (real)head->memory, lost = (real)(1 - head->memory);
    for (int i = 0; i < head->functions; i++)
        density[i] = multiply_add(all(kept), density[i], all(lost * uninformative[i]));
    normalise(density, head);
}

/* √f ⊙ Φρ for the uninformative state. */
KERNEL void on_blank_state(row *amplitude, const qmcl_head *head, const row *effect)
{
    const real *root_weights = head->root_weights;
    for (int sample = 0; sample < head->samples; sample++)
        amplitude[sample] = times(effect[sample], all(root_weights ? root_weights[sample] : 1));
}

/* √f ⊙ Φρ */
KERNEL void on_state(row *amplitude, const qmcl_head *head, const row *effect, const row *density)
{
    to_samples(amplitude, head, density);
    for (int sample = 0; sample < head->samples; sample++)
        amplitude[sample] = times(amplitude[sample], effect[sample]);
}

/* Project a conditioned amplitude. Where nothing is left of a prior, start afresh from the effect, which is spent. */
KERNEL int project(row *density, const qmcl_head *head, const row *amplitude, row *effect, row *fresh,
                   const tile *own)
{
    to_basis(density, head, amplitude);
    const row collapsed = normalise(density, head);
    const int count = count_collapsed(collapsed, own);
    if (count) {
        on_blank_state(effect, head, effect);
        to_basis(fresh, head, effect);
        normalise(fresh, head);
        for (int i = 0; i < head->functions; i++)
            density[i] = if_above(collapsed, all(0), fresh[i], density[i]);
    }
    return count;
}
