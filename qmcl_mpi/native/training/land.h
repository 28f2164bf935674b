/* Land in a window. The package's `Stencil.complete` is the reference. */

INLINE void keep_where(float *restrict values, const float *restrict is_kept, int64_t count)
{
    for (int64_t i = 0; i < count; i++)
        values[i] *= is_kept[i];
}

/* In the raw stencils of a tile, a value on land is replaced by its window's anchor. */
KERNEL void fill_land(row *raw, const qmcl_plan *plan, const row *valid)
{
    for (int64_t i = 0; i < plan->values; i++)
        raw[i] = if_above(valid[i], all(0), raw[i], raw[plan->anchors[i]]);
}

/* A site on land gives no answer. This also serves the way back. */
KERNEL void silence_land(row *answers, const qmcl_plan *plan, const row *valid)
{
    for (int64_t i = 0; i < plan->observables; i++)
        answers[i] = times(answers[i], valid[plan->anchors[0]]);
}

KERNEL void fill_land_back(row *gradient, const qmcl_plan *plan, const row *valid)
{
    for (int64_t i = 0; i < plan->values; i++) {
        const row kept = times(gradient[i], valid[i]), passed = minus(gradient[i], kept);
        gradient[i] = kept;
        gradient[plan->anchors[i]] = plus(gradient[plan->anchors[i]], passed);
    }
}
