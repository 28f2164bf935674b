/* Outputs of zero mean. Their sums are kept exactly, in integers, so they do not depend on the order of the cells.
 *
 * Digit k of a sum counts units of 2^(26 k - 1075). A double touches three digits, and a digit has room for 2^37 of
 * them. `sums` holds the number of faults, and then for each member its valid cells and the digits of every output.
 */
#include "closure.h"

#include <math.h>
#include <string.h>

enum { DIGIT_BITS = 26, DIGITS = 2047 / DIGIT_BITS + 3, LOWEST_POWER = -1075 };

static int64_t values_per_member(const qmcl_closure *closure)
{
    return 1 + (int64_t)DIGITS * closure->model->info.outputs;
}

int64_t qmcl_sum_count(const qmcl_closure *closure)
{
    return closure->model->info.needs_sum ? 1 + closure->box.members * values_per_member(closure) : 0;
}

static void add_exactly(int64_t *digits, double value)
{
    const uint64_t hidden_bit = UINT64_C(1) << 52, digit_mask = (UINT64_C(1) << DIGIT_BITS) - 1;
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    const int stored_exponent = (int)(bits >> 52 & 0x7FF), exponent = stored_exponent ? stored_exponent : 1;
    const uint64_t mantissa = (bits & (hidden_bit - 1)) | (stored_exponent ? hidden_bit : 0);
    const int64_t sign = bits >> 63 ? -1 : 1;
    const int shift = exponent % DIGIT_BITS;
    const uint64_t upper = mantissa >> (DIGIT_BITS - shift);
    digits += exponent / DIGIT_BITS;
    digits[0] += sign * (int64_t)(mantissa << shift & digit_mask);
    digits[1] += sign * (int64_t)(upper & digit_mask);
    digits[2] += sign * (int64_t)(upper >> DIGIT_BITS);
}

static double value_of(const int64_t *digits)
{
    double total = 0;
    for (int k = DIGITS - 1; k >= 0; k--)
        if (digits[k])
            total += ldexp((double)digits[k], DIGIT_BITS * k + LOWEST_POWER);
    return total;
}

static const double *valid_on(const qmcl_closure *closure, int64_t line)
{
    return closure->buffers.valid + qmcl_index(&closure->padded, qmcl_line(&closure->sites, line));
}

static void sum_member(const qmcl_closure *closure, int64_t member)
{
    const qmcl_layout *sites = &closure->sites;
    const int64_t lines = sites->lines / closure->box.members;
    int64_t *sums = closure->sums + 1 + member * values_per_member(closure), faults = 0;
    for (int64_t line = member * lines; line < (member + 1) * lines; line++) {
        const double *valid = valid_on(closure, line);
        for (int64_t i = 0; i < sites->extent[2]; i++)
            sums[0] += valid[i] != 0;
    }
    for (int output = 0; output < closure->model->info.outputs; output++) {
        const double *terms = closure->buffers.terms + output * sites->size + member * lines * sites->extent[2];
        const int64_t count = closure->model->centred[output] ? lines * sites->extent[2] : 0;
        for (int64_t i = 0; i < count; i++) {
            faults += !qmcl_is_finite(&terms[i]);
            add_exactly(sums + 1 + output * DIGITS, terms[i]);
        }
    }
    closure->sums[0] += faults;
}

static void centre_member(const qmcl_closure *closure, int64_t member)
{
    const qmcl_layout *sites = &closure->sites;
    const int64_t lines = sites->lines / closure->box.members;
    const int64_t *sums = closure->sums + 1 + member * values_per_member(closure);
    for (int output = 0; output < closure->model->info.outputs; output++) {
        if (!closure->model->centred[output])
            continue;
        double removed = value_of(sums + 1 + output * DIGITS) / (double)qmcl_most(1, sums[0]);
        if (closure->sums[0])
            qmcl_set_to_nan(&removed);
        for (int64_t line = member * lines; line < (member + 1) * lines; line++) {
            const double *valid = valid_on(closure, line);
            double *terms = closure->buffers.terms + output * sites->size + line * sites->extent[2];
            for (int64_t i = 0; i < sites->extent[2]; i++)
                terms[i] -= removed * valid[i];
        }
    }
}

static void clear_sums(const qmcl_closure *closure)
{
    memset(closure->sums, 0, (size_t)qmcl_sum_count(closure) * sizeof *closure->sums);
}

static void share_sums(const qmcl_closure *closure)
{
    if (closure->box.sum)
        closure->box.sum(closure->sums, qmcl_sum_count(closure), closure->box.context);
}

int qmcl_remove_means(const qmcl_closure *closure)
{
    clear_sums(closure);
    for (int64_t member = 0; member < closure->box.members; member++)
        sum_member(closure, member);
    share_sums(closure);
    for (int64_t member = 0; member < closure->box.members; member++)
        centre_member(closure, member);
    return closure->sums[0] == 0;
}

void qmcl_spoil_means(const qmcl_closure *closure)
{
    clear_sums(closure);
    closure->sums[0] = 1;
    share_sums(closure);
}
