/* A row holds one number for each site of a tile, in so many VECTORS. These are its elementary operations. */

#if DOUBLE_PRECISION
typedef double real;
typedef uint64_t real_bits;
#else
typedef float real;
typedef uint32_t real_bits;
#endif

#if VECTOR_BYTES
typedef real vector __attribute__((vector_size(VECTOR_BYTES)));
typedef real_bits vector_bits __attribute__((vector_size(VECTOR_BYTES)));
#define UNROLLED _Pragma("GCC unroll 16")
#define INLINE static inline __attribute__((always_inline)) TARGET
#else
typedef real vector;
typedef real_bits vector_bits;
#define UNROLLED
#define INLINE static inline
#endif
#define KERNEL static TARGET

enum { VECTOR_LANES = sizeof(vector) / sizeof(real), LANES = VECTORS * VECTOR_LANES };

typedef struct {
    vector part[VECTORS];
} row;

/* The body of a function whose result is this expression for each `part[v]`. */
#define BY_PART(expression)                                                                                           \
    row result;                                                                                                       \
    UNROLLED for (int v = 0; v < VECTORS; v++) result.part[v] = (expression);                                         \
    return result

INLINE vector_bits bits_of(vector x)
{
    vector_bits bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE vector from_bits(vector_bits bits)
{
    vector x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

INLINE vector vector_at(const real *values)
{
    vector x;
    memcpy(&x, values, sizeof x);
    return x;
}

/* Subtracting zero changes no number, so it compiles to a bare broadcast. */
INLINE vector vector_of(real value)
{
    return value - (vector){0};
}

INLINE vector vector_if_above(vector a, vector b, vector then, vector otherwise)
{
#if VECTOR_BYTES
    const vector_bits above = (vector_bits)(a > b);
    return from_bits((above & bits_of(then)) | (~above & bits_of(otherwise)));
#else
    return a > b ? then : otherwise;
#endif
}

#if defined(INSTRUCTIONS_PLAIN)

INLINE vector vector_multiply_add(vector a, vector b, vector c) { return a * b + c; }
INLINE vector vector_larger(vector a, vector b) { return vector_if_above(a, b, a, b); }
INLINE vector vector_smaller(vector a, vector b) { return vector_if_above(b, a, a, b); }

INLINE vector vector_root(vector x)
{
    real lanes[VECTOR_LANES];
    memcpy(lanes, &x, sizeof x);
    for (int lane = 0; lane < VECTOR_LANES; lane++)
        lanes[lane] = (real)sqrt(lanes[lane]);
    return vector_at(lanes);
}

#else

#include <immintrin.h>
#if VECTOR_BYTES == 64 && DOUBLE_PRECISION
#define INTRINSIC(name) _mm512_##name##_pd
#elif VECTOR_BYTES == 64
#define INTRINSIC(name) _mm512_##name##_ps
#elif DOUBLE_PRECISION
#define INTRINSIC(name) _mm256_##name##_pd
#else
#define INTRINSIC(name) _mm256_##name##_ps
#endif

INLINE vector vector_multiply_add(vector a, vector b, vector c) { return INTRINSIC(fmadd)(a, b, c); }
INLINE vector vector_larger(vector a, vector b) { return INTRINSIC(max)(a, b); }
INLINE vector vector_smaller(vector a, vector b) { return INTRINSIC(min)(a, b); }
INLINE vector vector_root(vector x) { return INTRINSIC(sqrt)(x); }

#endif

INLINE row all(real value) { BY_PART(vector_of(value)); }
INLINE row plus(row a, row b) { BY_PART(a.part[v] + b.part[v]); }
INLINE row minus(row a, row b) { BY_PART(a.part[v] - b.part[v]); }
INLINE row times(row a, row b) { BY_PART(a.part[v] * b.part[v]); }
INLINE row over(row a, row b) { BY_PART(a.part[v] / b.part[v]); }
INLINE row root(row a) { BY_PART(vector_root(a.part[v])); }
/* a b + c */
INLINE row multiply_add(row a, row b, row c) { BY_PART(vector_multiply_add(a.part[v], b.part[v], c.part[v])); }
/* Where either is NaN, these two give `b`. */
INLINE row larger(row a, row b) { BY_PART(vector_larger(a.part[v], b.part[v])); }
INLINE row smaller(row a, row b) { BY_PART(vector_smaller(a.part[v], b.part[v])); }
INLINE row magnitude(row a) { return larger(minus(all(0), a), a); }
INLINE row from_lanes(const real *lanes) { BY_PART(vector_at(lanes + v * VECTOR_LANES)); }
INLINE void to_lanes(real *lanes, row a) { memcpy(lanes, &a, sizeof a); }

/* a > b ? then : otherwise */
INLINE row if_above(row a, row b, row then, row otherwise)
{
    BY_PART(vector_if_above(a.part[v], b.part[v], then.part[v], otherwise.part[v]));
}

/* From `count` doubles. The lanes beyond them repeat the last. */
INLINE row from_doubles(const double *values, int count)
{
    real lanes[LANES];
    if (count == LANES)
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] = (real)values[lane];
    else
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] = (real)values[qmcl_least(lane, count - 1)];
    return from_lanes(lanes);
}

INLINE void to_doubles(double *values, row a, int count)
{
    real lanes[LANES];
    to_lanes(lanes, a);
    for (int lane = 0; lane < count; lane++)
        values[lane] = lanes[lane];
}

/* Cuts scratch memory into arrays of rows. Without memory it only counts them. */
typedef struct {
    row *memory;
    int64_t used;
} row_supply;

static inline row *take_rows(row_supply *supply, int64_t count)
{
    supply->used += count;
    return supply->memory ? supply->memory + (supply->used - count) : NULL;
}
