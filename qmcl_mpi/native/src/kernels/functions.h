/* The exponential and the logarithm of a row, to a few units in the last place. */

#if DOUBLE_PRECISION
enum { MANTISSA_BITS = 52, EXPONENT_BIAS = 1023, LARGEST_ARGUMENT = 708, EXP_TERMS = 13, LOG_TERMS = 10 };
#else
enum { MANTISSA_BITS = 23, EXPONENT_BIAS = 127, LARGEST_ARGUMENT = 87, EXP_TERMS = 7, LOG_TERMS = 5 };
#endif

/* The first part has so few bits that its product with an exponent is exact. */
static const real LOG_TWO_HIGH = (real)0.693359375, LOG_TWO_LOW = (real)-2.1219444005469058e-4;
/* From here on, the last bit of a number is worth 1. */
static const real WHOLE_FROM = (real)((real_bits)1 << MANTISSA_BITS);

/* Unsafe-math flags, which are Intel's default, let a compiler turn (x + big) - big into x. It cannot see through this,
 * which clears a bit that is zero both in small whole numbers and in their sums with WHOLE_FROM. */
INLINE row as_rounded(row whole)
{
    BY_PART(from_bits(bits_of(whole.part[v]) & ~((real_bits)1 << 12)));
}

/* For an argument within LARGEST_ARGUMENT of zero: exp(x) = 2^n exp(x - n log 2), with the nearest whole n. */
INLINE row bounded_exponential(row x)
{
    const row rounding = all((real)1.5 * WHOLE_FROM + EXPONENT_BIAS);
    const row shifted = as_rounded(multiply_add(x, all((real)1.4426950408889634), rounding));
    const row n = as_rounded(minus(shifted, rounding));
    const row rest = multiply_add(n, all(-LOG_TWO_LOW), multiply_add(n, all(-LOG_TWO_HIGH), x));
    static const double series[] = {
        1.0,        1.0,         1.0 / 2,      1.0 / 6,       1.0 / 24,       1.0 / 120,      1.0 / 720,
        1.0 / 5040, 1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600,
    };
    row sum = all((real)series[EXP_TERMS - 1]);
    UNROLLED for (int k = EXP_TERMS - 2; k >= 0; k--)
        sum = multiply_add(sum, rest, all((real)series[k]));
    /* The last bits of `shifted` hold the biased exponent of 2^n. */
    BY_PART(sum.part[v] * from_bits(bits_of(shifted.part[v]) << MANTISSA_BITS));
}

INLINE row exponential(row x)
{
    return bounded_exponential(smaller(all(LARGEST_ARGUMENT), larger(all(-LARGEST_ARGUMENT), x)));
}

/* An effect's value, from an exponent of at most 0. Smaller ones would lead to subnormal numbers, which are slow. */
INLINE row effect_of(row exponent)
{
    enum { LOWEST_EXPONENT = -30 };
    return bounded_exponential(larger(all(LOWEST_EXPONENT), exponent));
}

/* `result`, or NaN where x is not finite. Only an exponent whose bits are all ones carries into the sign. */
INLINE row where_finite(row x, row result)
{
    enum { SIGN_BIT = 8 * sizeof(real) - 1 };
    UNROLLED for (int v = 0; v < VECTORS; v++) {
        const vector_bits bits = bits_of(x.part[v]);
        const vector_bits carry = ((bits + ((real_bits)1 << MANTISSA_BITS)) ^ bits) >> SIGN_BIT;
        result.part[v] = from_bits(bits_of(result.part[v]) | (0 - carry));
    }
    return result;
}

/* For x > 0: with x = 2^n m and m within a factor √2 of 1, log m = 2 artanh((m - 1) / (m + 1)). */
INLINE row logarithm(row x)
{
    const vector_bits lowest = bits_of(vector_of((real)0.7071067811865476)), one = bits_of(vector_of(1));
    const real_bits mantissa_mask = ((real_bits)1 << MANTISSA_BITS) - 1;
    row n, m;
    UNROLLED for (int v = 0; v < VECTORS; v++) {
        const vector_bits moved = bits_of(x.part[v]) + (one - lowest);
        const vector_bits biased_exponent = moved >> MANTISSA_BITS;
        n.part[v] = from_bits(biased_exponent | bits_of(vector_of(WHOLE_FROM))) - (WHOLE_FROM + EXPONENT_BIAS);
        m.part[v] = from_bits((moved & mantissa_mask) + lowest);
    }
    n = as_rounded(n);
    const row ratio = over(minus(m, all(1)), plus(m, all(1))), square = times(ratio, ratio);
    row sum = all(0);
    UNROLLED for (int k = LOG_TERMS - 1; k >= 0; k--)
        sum = multiply_add(sum, square, all((real)(2.0 / (2 * k + 1))));
    return where_finite(x, multiply_add(n, all(LOG_TWO_HIGH), multiply_add(n, all(LOG_TWO_LOW), times(sum, ratio))));
}
