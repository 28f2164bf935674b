/* A closed run through one window of true steps, and its gradient, for linear experts without memory.
 *
 * The package's `LinearisedUnrolling` and `HeadLearner` are the reference, and native/window.py mirrors these
 * structures. Numbers are normalised, and in single precision. This folder is not exported.
 */
#ifndef QMCL_WINDOW_H
#define QMCL_WINDOW_H

#include <stdint.h>

/* A sparse matrix, as runs along its diagonals: out[to + i] += factor in[from + i], for i below the length. */
typedef struct {
    int32_t to, from, length;
    float factor;
} qmcl_diagonal;

typedef struct {
    const qmcl_diagonal *runs;
    int64_t count;
} qmcl_sparse;

/* What all windows share. Sites come in `tiles` of some lanes each, so an array on them is (tile, value, lane). */
typedef struct {
    int64_t fields, cells, terms, padded_values, tiles;
    qmcl_sparse with_ghosts; /* from the error to the padded state */
    qmcl_sparse reading;     /* from there to the raw stencils */
    qmcl_sparse averaging;   /* from the answers to the terms */
    qmcl_sparse change;      /* from those to the push */
    const float *tags;       /* the part of the raw stencils that is no field */
    const float *counted;    /* per field: 1, or 0 if it is static, and so has no error */

    int64_t values, changing_fields, has_ends, has_land;
    const int64_t *changing;  /* the fields that are counted */
    const int64_t *anchors;   /* with land: per value of the stencil, the one that stands in for it there */
    qmcl_sparse valid_values; /* from the padded state to the raw stencils: 0 at a value on land, and else 1 */
    qmcl_sparse valid_terms;  /* and to the terms and then the cells: less than 1 where a term or a push must be zero */

    int64_t stages, neighbours, margin; /* the margin is the longest of the distances */
    const float *kept;                  /* per stage; see the package's `RungeKutta` */
    const int64_t *distances;           /* from a cell to each neighbour */

    int64_t features, levels, first_regressor, regressors, observables, experts;
    float least_size, shape_length;
    const float *log_gains; /* per level */
    const float *scaling;   /* (feature, feature) */
    const float *keys;      /* (expert, feature + 2) */
    const float *table;     /* (observable, regressor, expert) */
    double keys_quantum, table_quantum; /* a window's gradients are rounded to whole numbers of these */
} qmcl_plan;

/* A window's loss is its mean squared error. Its gradient counts by its gain over the root of (loss + loss_floor). */
typedef struct {
    int64_t windows, steps, window_stride, step_stride;
    const float *state, *terms, *jacobian, *defect; /* with those strides; Jacobians are zero beyond the window */
    const float *within;                            /* likewise, if it has ends: 0 behind them, and else 1 */
    const float *errors;                            /* at the start, (window, field, cell) */
    const float *gains;
    double loss_floor;
} qmcl_minibatch;

typedef struct {
    int64_t lanes;
    int64_t (*scratch_bytes)(const qmcl_plan *plan, int64_t steps);
    /* The gradients of the keys and then of the table are added to `quanta`. A window where they are not finite is
     * left out, and gets an infinite loss. `scratch` is aligned to 64 bytes, and zero at first. */
    void (*run)(const qmcl_plan *plan, const qmcl_minibatch *minibatch, double *losses, double *quanta, void *scratch);
} qmcl_window_pass;

#endif
