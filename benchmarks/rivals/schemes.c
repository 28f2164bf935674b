/* Our schemes on a periodic box, compiled for one law, with or without a closure. They keep nothing positive.
 *
 * The compiler is given LAW_name, SCHEME_name and GHOSTS; llf names an equation's own scheme.
 * Loops run through the ghost cells between rows, so that they are long enough for vectors.
 */
#define _POSIX_C_SOURCE 200809L
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "laws.h"
#include "qmcl.h"

#define EACH_FIELD _Pragma("GCC unroll 8") for (int field = 0; field < FIELDS; field++)
#define APART _Pragma("GCC ivdep")
#ifdef CLOSED_BY_TENDENCY
enum { HOLDS_FLUXES = 0, TERMS = FIELDS };
#else
enum { HOLDS_FLUXES = 1, TERMS = AXES * FIELDS };
#endif

typedef struct {
    int64_t cells, row, size; /* along each axis; in a padded row; in a padded field */
    int64_t first, stop;      /* of the cells inside the ghosts */
    double width;
    double *state, *start, *lower, *upper, *flux, *rate, *held;
    qmcl_model *model;
    qmcl_closure *closure;
} box;

static int64_t stride_of(const box *own, int axis)
{
    return axis == AXES - 1 ? 1 : own->row;
}

#if defined(SCHEME_weno5)
static const double KEPT[] = {0, 3.0 / 4, 1.0 / 3};

POINTWISE void reconstruct(const double *u, int64_t stride, double *lower, double *upper)
{
    const double far_behind = u[-stride] - u[-2 * stride], behind = u[0] - u[-stride];
    const double ahead = u[stride] - u[0], far_ahead = u[2 * stride] - u[stride];
    const double bends[] = {behind - far_behind, ahead - behind, far_ahead - ahead};
    const double slopes[] = {3 * behind - far_behind, behind + ahead, 3 * ahead - far_ahead};
    double rough[3];
    for (int i = 0; i < 3; i++)
        rough[i] = 13.0 / 3 * bends[i] * bends[i] + slopes[i] * slopes[i] + 1e-40;
    /* The weights over their common denominator, which leaves one division. */
    const double contrast = fabs(rough[0] - rough[2]);
    const double left = (rough[0] + contrast) * rough[1] * rough[2];
    const double middle = 6 * (rough[1] + contrast) * rough[0] * rough[2];
    const double right = (rough[2] + contrast) * rough[0] * rough[1];
    const double above = left + middle + 3 * right, below = right + middle + 3 * left, scale = 1 / (6 * above * below);
    const double rise = left * (5 * behind - 2 * far_behind) + middle * (behind + 2 * ahead)
                        + 3 * right * (4 * ahead - far_ahead);
    const double fall = right * (5 * ahead - 2 * far_ahead) + middle * (ahead + 2 * behind)
                        + 3 * left * (4 * behind - far_behind);
    *upper = u[0] + rise * (below * scale);
    *lower = u[0] - fall * (above * scale);
}
#elif defined(SCHEME_upwind5)
static const double KEPT[] = {0, 3.0 / 4, 1.0 / 3};

POINTWISE void reconstruct(const double *u, int64_t stride, double *lower, double *upper)
{
    const double even = 47 * u[0] + 7 * (u[stride] + u[-stride]) - 0.5 * (u[2 * stride] + u[-2 * stride]);
    const double odd = 20 * (u[stride] - u[-stride]) - 2.5 * (u[2 * stride] - u[-2 * stride]);
    *lower = (even - odd) / 60;
    *upper = (even + odd) / 60;
}
#elif defined(SCHEME_muscl)
static const double KEPT[] = {0, 1.0 / 2};

POINTWISE void reconstruct(const double *u, int64_t stride, double *lower, double *upper)
{
    const double behind = u[0] - u[-stride], ahead = u[stride] - u[0];
    const double size = fmin(fmin(fabs(behind), fabs(ahead)), 0.25 * fabs(behind + ahead));
    const double half_slope = behind * ahead > 0 ? copysign(size, ahead) : 0;
    *lower = u[0] - half_slope;
    *upper = u[0] + half_slope;
}
#endif

static void wrap(const box *own)
{
    const int64_t cells = own->cells, row = own->row;
    for (int field = 0; field < FIELDS; field++) {
        double *u = own->state + field * own->size;
        for (double *line = u + own->first; line < u + own->stop; line += row) {
            memcpy(line - GHOSTS, line + cells - GHOSTS, GHOSTS * sizeof *u);
            memcpy(line + cells, line, GHOSTS * sizeof *u);
        }
        if (AXES == 2) {
            memcpy(u, u + cells * row, GHOSTS * row * sizeof *u);
            memcpy(u + (GHOSTS + cells) * row, u + GHOSTS * row, GHOSTS * row * sizeof *u);
        }
    }
}

POINTWISE void find_fluxes(const box *own, int axis)
{
    const int64_t stride = stride_of(own, axis), size = own->size, first = own->first, stop = own->stop;
    const double *state = own->state;
    double *flux = own->flux;
#ifdef SCHEME_llf
    const double per_width = 1 / own->width;
    APART for (int64_t i = first; i < stop + stride; i++) {
        double found[FIELDS];
        own_flux(state + i, per_width, found);
        EACH_FIELD flux[field * size + i] = found[field];
    }
#else
    double *lower = own->lower, *upper = own->upper;
    for (int64_t at = 0; at < FIELDS * size; at += size)
        APART for (int64_t i = at + first - stride; i < at + stop + stride; i++)
            reconstruct(state + i, stride, lower + i, upper + i);
    APART for (int64_t i = first; i < stop + stride; i++) {
        double left[FIELDS], right[FIELDS], of_left[FIELDS], of_right[FIELDS];
        EACH_FIELD left[field] = upper[field * size + i - stride], right[field] = lower[field * size + i];
        const double speed = fmax(physical_flux(left, axis, of_left), physical_flux(right, axis, of_right));
        EACH_FIELD
            flux[field * size + i] = 0.5 * (of_left[field] + of_right[field] + speed * (left[field] - right[field]));
    }
#endif
}

/* Add the convergence along one axis to the rate, which the first axis begins. */
POINTWISE void converge(const box *own, int axis)
{
    const int64_t stride = stride_of(own, axis), size = own->size, first = own->first, stop = own->stop;
    const double *held = own->held + axis * FIELDS * size, per_width = 1 / own->width;
    double *flux = own->flux, *rate = own->rate;
    find_fluxes(own, axis);
    for (int64_t at = 0; at < FIELDS * size; at += size) {
        if (HOLDS_FLUXES && own->closure)
            APART for (int64_t i = at + first; i < at + stop + stride; i++)
                flux[i] += held[i];
        APART for (int64_t i = at + first; i < at + stop; i++)
            rate[i] = (axis ? rate[i] : 0) + per_width * (flux[i] - flux[i + stride]);
    }
}

static void add_source(const box *own)
{
    const int64_t size = own->size, stop = own->stop;
    double *rate = own->rate;
    const double *held = own->held;
    if (!HOLDS_FLUXES && own->closure)
        APART for (int64_t i = own->first; i < (FIELDS - 1) * size + stop; i++)
            rate[i] += held[i];
#ifdef HAS_SOURCE
    const double *state = own->state;
    APART for (int64_t i = own->first; i < stop; i++) {
        double u[FIELDS], added[FIELDS];
        EACH_FIELD u[field] = state[field * size + i];
        source(u, added);
        EACH_FIELD rate[field * size + i] += added[field];
    }
#endif
}

static int evaluate_closure(const box *own)
{
    qmcl_array inputs[FIELDS] = {0}, terms[TERMS] = {0};
    for (int term = 0; term < TERMS; term++) {
        terms[term].data = own->held + term * own->size + own->first;
        inputs[term % FIELDS].data = own->state + term % FIELDS * own->size;
        for (int axis = 0; axis < AXES; axis++) {
            terms[term].extent[axis] = own->cells + (HOLDS_FLUXES && axis == term / FIELDS);
            inputs[term % FIELDS].extent[axis] = own->row;
            terms[term].stride[axis] = inputs[term % FIELDS].stride[axis] = stride_of(own, axis);
        }
    }
    return qmcl_closure_evaluate(own->closure, inputs, &(qmcl_results){.terms = terms}, NULL);
}

static int step(const box *own, double time_step)
{
    double *state = own->state, *start = own->start, *rate = own->rate;
    const int64_t values = FIELDS * own->size;
    memcpy(start, state, values * sizeof *state);
    for (size_t stage = 0; stage < sizeof KEPT / sizeof *KEPT; stage++) {
        if (stage == 0 && own->closure && evaluate_closure(own))
            return 1;
        converge(own, 0);
        if (AXES == 2)
            converge(own, AXES - 1);
        add_source(own);
        const double kept = KEPT[stage];
        APART for (int64_t i = 0; i < values; i++)
            state[i] = kept * start[i] + (1 - kept) * (state[i] + time_step * rate[i]);
        wrap(own);
    }
    return 0;
}

static void copy_cells(const box *own, double *cells, int inward)
{
    for (int field = 0; field < FIELDS; field++)
        for (int64_t line = own->first; line < own->stop; line += own->row, cells += own->cells) {
            double *padded = own->state + field * own->size + line;
            memcpy(inward ? padded : cells, inward ? cells : padded, own->cells * sizeof *cells);
        }
    wrap(own);
}

void close_box(box *own)
{
    qmcl_closure_free(own->closure);
    qmcl_model_free(own->model);
    free(own->state);
    free(own);
}

/* `weights` may be NULL. The result is NULL if they do not load. */
box *open_box(int64_t cells, double width, const char *weights)
{
    box *own = malloc(sizeof *own);
    const int64_t row = cells + 2 * GHOSTS, size = AXES == 2 ? row * row : row, values = FIELDS * size;
    const int64_t first = AXES == 2 ? GHOSTS * row + GHOSTS : GHOSTS;
    double *memory = calloc((6 + AXES) * values, sizeof *memory);
    *own = (box){cells, row, size, first, size - first, width, memory, memory + values, memory + 2 * values,
                 memory + 3 * values, memory + 4 * values, memory + 5 * values, memory + 6 * values, NULL, NULL};
    const qmcl_box shape = {.cells = {cells, AXES == 2 ? cells : 0}, .threads = 1};
    if (weights && (qmcl_model_read(weights, &own->model, NULL)
                    || qmcl_closure_create(own->model, &shape, &own->closure, NULL))) {
        close_box(own);
        return NULL;
    }
    return own;
}

/* Step `cells` in place. Returns the seconds of the steps alone, or -1 if the closure refuses the state. */
double advance(box *own, double *cells, double time_step, int64_t steps)
{
    struct timespec before, after;
    int failed = 0;
    copy_cells(own, cells, 1);
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &before);
    for (int64_t done = 0; done < steps && !failed; done++)
        failed = step(own, time_step);
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &after);
    copy_cells(own, cells, 0);
    return failed ? -1 : (double)(after.tv_sec - before.tv_sec) + 1e-9 * (double)(after.tv_nsec - before.tv_nsec);
}
