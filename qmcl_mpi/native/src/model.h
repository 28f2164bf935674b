/* A loaded model. Arrays of `void` hold floats or doubles, by the model's precision, with the last index fastest.
 *
 * Inside the library there are always three axes. A model with fewer has the last ones, so that cells along its
 * own last axis are neighbours in memory.
 */
#ifndef QMCL_MODEL_H
#define QMCL_MODEL_H

#include "weights.h"

enum { QMCL_MOST_VARIABLES = 1 << 12, QMCL_MOST_FEATURES = 1 << 18, QMCL_MOST_SAMPLES = 1 << 24 };
enum { QMCL_MOST_VIEWS = 96, QMCL_NOISE_REACH = 4, QMCL_NOISE_TAPS = 2 * QMCL_NOISE_REACH + 1 };
enum { QMCL_GAUSSIAN_KERNEL, QMCL_JUMP_KERNEL };
enum { QMCL_EXPECTATION, QMCL_LOCAL_LINEAR, QMCL_RIDGE, QMCL_BY_MATRIX };
enum { QMCL_NO_DRAWS, QMCL_DRAWS_SAMPLES, QMCL_DRAWS_RESIDUAL };

/* Some consecutive samples, with basis functions of their own. */
typedef struct {
    int samples, functions;
    const void *basis;       /* (sample, function) */
    const void *transfer;    /* (function, function), if the model transfers */
    const void *observables; /* (input, function, function), as upper triangles, if it measures by matrix */
} qmcl_block;

/* A closure that was trained with an equation. Each view reads a stencil, and answers with a value per input. */
typedef struct {
    int stencil_cells;
    int features;        /* of a stencil: its cells for each input in turn, and perhaps the view's tag */
    const int *offsets;  /* (view, stencil cell, axis) */
    const int *sources;  /* (view, input): the input that the view sees in this one's place */
    const double *signs; /* (view, input) */
    const double *tags;  /* per view */
    const double *mean;  /* per feature */
    const void *scaling; /* (feature, feature); see `gather_stencil` */

    int anchors;
    const void *anchor_keys; /* (anchor, feature + 2) */
    const void *anchor_radii;

    int kernel;
    int levels; /* the jump kernel's first features, with a bend each */
    const double *bends;
    int sees_change;
    const void *change; /* (feature, feature) */
    int references;     /* points that give the Gaussian kernel a variable bandwidth */
    const void *reference;
    double reference_unit;
    int regressors; /* the features, and their change if that is seen. A query has two more */

    int samples;
    const void *keys;         /* (sample, query) */
    const void *root_weights; /* the uninformative state's amplitude on each sample */

    int measurement;
    double regularisation;
    int moments;
    const void *table; /* (moment, sample), beginning with ones */

    int blocks, functions; /* in all; none for a model without a basis */
    const qmcl_block *block;
    const void *uninformative;
    int transfers, every;
    double memory;
    int measures_projection; /* as the paper does; a refined closure measures before it projects */

    const int *targets;        /* (view, input): the output that an answer belongs to */
    const double *shares;      /* (view, input): its signed part in the mean over the views */
    const double *draw_shares; /* likewise, where one view alone answers */

    int draws;
    uint64_t seed;
    const double *noise_scale;     /* per output */
    double noise_persistence;      /* over one step */
    const double *noise_mixing;    /* (output, output) */
    const double *noise_smoothing; /* (axis, tap) */
} qmcl_equation_model;

/* One output of a closure from data. Its query holds the stencils of some inputs, the coast, log s and 1. */
typedef struct {
    int stencils;
    const int *stencil_inputs, *stencil_sizes;
    const int *relative; /* per stencil: whether its level is hidden */
    int stencil_cells;   /* in all */
    int coast_cells;
    int queries;
    const int *offsets; /* (view, stencil or coast cell, axis) */
    const void *size_weights;
    int samples;
    const void *keys_and_table; /* (2 x sample, query) */
    const void *patches;        /* (patch cell, sample) */
    const double *reach;        /* per sign of novelty */
    const void *variance;       /* per sample, and for log s and log(1 + sharpness) */
} qmcl_head;

typedef struct {
    int scale_free;
    double growth;
    const double *mean, *spread; /* per input, and then per output */
    const int *sources;          /* (view, input) */
    const double *signs;
    const int *targets; /* (view, head): the output that the head's answer belongs to */
    const double *target_signs;
    const int *centred; /* per output: whether it has zero mean */
    int patch_reach, patch_cells;
    const int *patch_offsets; /* (view, patch cell, axis) */
    const qmcl_head *head;    /* per output */
} qmcl_data_model;

struct qmcl_model {
    qmcl_pool pool;
    uint32_t checksum;
    qmcl_info info;
    const char *const *input_names, *const *output_names;
    int from_data;
    int views;
    int reach; /* layers around the sites on which their results depend */
    int fades, gives_variance;
    double novelty_limit;
    qmcl_equation_model equation;
    qmcl_data_model data;
};

/* `count` offsets, of at most `reach` on the model's axes and 0 on the others. */
const int *qmcl_read_offsets(qmcl_reader *reader, const qmcl_model *model, const char *name, int64_t count, int reach);
void qmcl_read_equation_model(qmcl_reader *reader, qmcl_model *model);
void qmcl_read_data_model(qmcl_reader *reader, qmcl_model *model);

#endif
