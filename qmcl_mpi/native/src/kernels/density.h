/* A pure density operator, held as its unit vector ρ of basis coefficients, block after block. */

/* Φρ */
KERNEL void to_samples(row *amplitude, const qmcl_equation_model *model, const row *density)
{
    for (const qmcl_block *block = model->block; block < model->block + model->blocks; block++) {
        multiply(amplitude, matrix_of(block->basis, block->samples, block->functions), density);
        amplitude += block->samples;
        density += block->functions;
    }
}

/* Φᵀb */
KERNEL void to_basis(row *density, const qmcl_equation_model *model, const row *amplitude)
{
    for (const qmcl_block *block = model->block; block < model->block + model->blocks; block++) {
        multiply(density, transposed(matrix_of(block->basis, block->samples, block->functions)), amplitude);
        amplitude += block->samples;
        density += block->functions;
    }
}

/* Scale to unit norm. A state that holds mostly round-off becomes uninformative, and gets a 1 in the result. */
KERNEL row normalise(row *density, const qmcl_equation_model *model)
{
    const real *uninformative = model->uninformative;
    const row least_norm = all((real)1e-8), norm = root(dot(density, density, model->functions));
    const row scale = over(all(1), if_above(norm, least_norm, norm, all(1)));
    for (int i = 0; i < model->functions; i++)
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
KERNEL int transfer(row *density, const qmcl_equation_model *model, const row *earlier, const tile *own)
{
    int first = 0;
    for (const qmcl_block *block = model->block; block < model->block + model->blocks; block++) {
        multiply(density + first, matrix_of(block->transfer, block->functions, block->functions), earlier + first);
        first += block->functions;
    }
    return count_collapsed(normalise(density, model), own);
}

KERNEL void forget(row *density, const qmcl_equation_model *model)
{
    const real *uninformative = model->uninformative, kept = (real)model->memory, lost = (real)(1 - model->memory);
    for (int i = 0; i < model->functions; i++)
        density[i] = multiply_add(all(kept), density[i], all(lost * uninformative[i]));
    normalise(density, model);
}

/* √f ⊙ Φρ for the uninformative state. */
KERNEL void on_blank_state(row *amplitude, const qmcl_equation_model *model, const row *effect)
{
    const real *root_weights = model->root_weights;
    for (int sample = 0; sample < model->samples; sample++)
        amplitude[sample] = times(effect[sample], all(root_weights[sample]));
}

/* √f ⊙ Φρ */
KERNEL void on_state(row *amplitude, const qmcl_equation_model *model, const row *effect, const row *density)
{
    to_samples(amplitude, model, density);
    for (int sample = 0; sample < model->samples; sample++)
        amplitude[sample] = times(amplitude[sample], effect[sample]);
}

/* Project a conditioned amplitude. Where nothing is left of a prior, start afresh from the effect, which is spent. */
KERNEL int project(row *density, const qmcl_equation_model *model, const row *amplitude, row *effect, row *fresh,
                   const tile *own)
{
    to_basis(density, model, amplitude);
    const row collapsed = normalise(density, model);
    const int count = count_collapsed(collapsed, own);
    if (count) {
        on_blank_state(effect, model, effect);
        to_basis(fresh, model, effect);
        normalise(fresh, model);
        for (int i = 0; i < model->functions; i++)
            density[i] = if_above(collapsed, all(0), fresh[i], density[i]);
    }
    return count;
}
