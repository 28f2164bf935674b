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
enum { QMCL_ROUGH_TAPS = 5 };
enum { QMCL_GAUSSIAN_KERNEL, QMCL_JUMP_KERNEL };
enum { QMCL_EXPECTATION, QMCL_LOCAL_LINEAR, QMCL_RIDGE, QMCL_BY_MATRIX, QMCL_RANK_ONE };
enum { QMCL_NO_DRAWS, QMCL_DRAWS_SAMPLES, QMCL_DRAWS_RESIDUAL };

/* The package's `Family`. */
typedef struct {
    const double *reference;  /* that member's narrowest width, and its time step */
    const double *dimensions; /* (input, length or time) */
    int parameters;
    const char *const *parameter_names;
    const double *parameter_values; /* unless the caller sets others */
    int numbers, inputs;            /* all, and those that vary */
    const int *number_parameters;   /* per number; -1 for none */
    const int *varies;
    const double *powers; /* (number, narrowest width or time step or each axis's width) */
    const double *ranges; /* (number, low or high or fading distance) */
} qmcl_family;

/* Some consecutive samples, with basis functions of their own. */
typedef struct {
    int samples, functions;
    const void *basis;       /* (sample, function) */
    const void *transfer;    /* (function, function), if the model transfers */
    const void *observables; /* (observable, function, function), as upper triangles, if it measures by matrix */
} qmcl_block;

/* Features, weights on some samples, an expert for each, and where the answers go. See the package's `Stencil`. */
typedef struct {
    int windows, values, coast_cells, features; /* the features are the values, any tag and numbers, and the coast */
    const int *window_sizes, *window_anchors;   /* per window; an anchor counts from its first cell */
    const int *sources;                         /* (view, window): the input that the view sees there */
    const double *signs, *tags;                 /* (view, window), and per view */
    const int *offsets;                         /* (view, value or coast cell, axis) */
    const int *owners;                          /* likewise: the cell that tells whether it is on land */
    const double *mean, *gains;                 /* per feature; see `gather_stencil` */
    const void *scaling;                        /* (feature, feature), or NULL */

    int rough_lines;             /* none, if every site answers; these three are the package's `Roughness` */
    const int *rough_cells;      /* (line, tap) */
    const double *rough_weights; /* (window, line, tap) */

    int anchors; /* of the novelty. Without any, it compares with the `ranges` of training */
    const void *anchor_keys, *anchor_radii;
    const double *ranges;

    int kernel, scale_free, sees_change;
    const int *is_level;                   /* per feature; these five are the package's `JumpQuery` */
    const double *size_weights, *log_gains; /* per feature, and per level */
    double least_size, shape_length;
    const void *change; /* (feature, feature) */
    int references;     /* points that give the Gaussian kernel a variable bandwidth */
    const void *reference;
    double reference_unit;
    int regressors; /* the features, and their change if that is seen. A query has two more */

    int samples;
    const void *keys;         /* (sample, query) */
    const void *root_weights; /* the uninformative state's amplitude on each sample; NULL if they are alike */
    int blocks, functions;    /* in all; none without a basis */
    const qmcl_block *block;
    const void *uninformative;
    int transfers, every;
    double memory;
    int measures_projection; /* as the paper does; a refined closure measures before it projects */

    int measurement, moments;
    int blank_coefficients; /* of a ridge fit: so many of the intercept and the first slopes are zero in every expert */
    double regularisation, growth;
    const void *table;    /* (moment, sample), beginning with ones; at rank one, (sample, query) */
    const void *patches;  /* at rank one: (observable, patch cell, sample) */
    const void *variance; /* at rank one: per sample, and for log s and log(1 + sharpness) */

    int observables, patch_cells;
    const int *targets;                 /* (view, observable): the output that an answer belongs to */
    const double *shares, *draw_shares; /* its signed part in the mean over the views, and where one alone answers */
    const int *origins;                 /* (view, observable, patch cell, axis) */
    double offset;                      /* of the answers */
    int groups;                         /* of samples, each with the same share of the weight */
    const double *units;                /* per observable */
} qmcl_head;

struct qmcl_model {
    qmcl_pool pool;
    uint32_t checksum;
    qmcl_info info;
    const char *const *input_names, *const *output_names;
    const qmcl_family *family; /* or NULL */
    int views, heads;
    qmcl_head *head;
    int reach, patch_reach; /* layers of cells, and of sites, around a box on which its results depend */
    int term_cells;          /* that must all be no land, or else an output is zero */
    const int *term_offsets; /* (output, such a cell, axis) */
    int takes_mask;         /* from the caller */
    int mask_input;         /* or else the number of the input that is the mask, plus one */
    const int *centred;     /* per output: whether it has zero mean */
    double flux_width;      /* the package's `Domain.flux_width`; 0 if all fluxes have one unit */
    const int *shut;        /* (output, lower or upper end): whether a wall stops that flux */
    const int *coast_terms; /* per output: whether it needs water on only one side of its face. NULL if none does */
    int fades, gives_variance;
    double novelty_limit;

    int draws;
    uint64_t seed;
    const double *noise_scale;     /* per output */
    double noise_persistence;      /* over one step */
    const double *noise_mixing;    /* (output, output) */
    const double *noise_smoothing; /* (axis, tap) */
};

/* The features that tell which member of a family a site belongs to. */
static inline int qmcl_number_features(const qmcl_model *model)
{
    return model->family ? model->family->inputs : 0;
}

/* The parts of the weights. Every size and index is checked as it is read, and trusted later. */
const int *qmcl_read_offsets(qmcl_reader *reader, const qmcl_model *model, const char *name, int64_t count, int reach);
void qmcl_read_sizes(qmcl_reader *reader, qmcl_model *model);
void qmcl_read_stepping(qmcl_reader *reader, qmcl_model *model);
void qmcl_read_places(qmcl_reader *reader, qmcl_model *model);
void qmcl_read_family(qmcl_reader *reader, qmcl_model *model);
void qmcl_read_faces(qmcl_reader *reader, qmcl_model *model);
void qmcl_read_stencil(qmcl_reader *reader, const qmcl_model *model, qmcl_head *head);
void qmcl_read_targets(qmcl_reader *reader, const qmcl_model *model, qmcl_head *head);
void qmcl_read_head(qmcl_reader *reader, qmcl_head *head); /* all after its stencil */
void qmcl_read_roughness(qmcl_reader *reader, qmcl_head *head);
void qmcl_read_draws(qmcl_reader *reader, qmcl_model *model);
void qmcl_read_version_1(qmcl_reader *reader, qmcl_model *model);
void qmcl_read_whitened_query(qmcl_reader *reader, qmcl_head *head); /* of version 1 */

#endif
