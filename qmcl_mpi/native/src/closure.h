/* A closure on one box, and the parts of the library that work on it. */
#ifndef QMCL_CLOSURE_H
#define QMCL_CLOSURE_H

#include "model.h"

/* An array (member, axis 0, axis 1, axis 2) without gaps. Its first `margin` cells on an axis lie before the box. */
typedef struct {
    int64_t margin[3], extent[3], stride[3];
    int64_t member_stride;
    int64_t size;  /* of all members */
    int64_t lines; /* along the last axis, likewise */
} qmcl_layout;

/* A member, and a cell counted from the box's first. */
typedef struct {
    int64_t member, cell[3];
} qmcl_place;

static inline int64_t qmcl_index(const qmcl_layout *layout, qmcl_place place)
{
    int64_t index = place.member * layout->member_stride;
    for (int axis = 0; axis < 3; axis++)
        index += (place.cell[axis] + layout->margin[axis]) * layout->stride[axis];
    return index;
}

/* Where a line begins. */
static inline qmcl_place qmcl_line(const qmcl_layout *layout, int64_t line)
{
    const int64_t plane = line / layout->extent[1];
    const int64_t cell_0 = plane % layout->extent[0] - layout->margin[0];
    const int64_t cell_1 = line % layout->extent[1] - layout->margin[1];
    return (qmcl_place){plane / layout->extent[0], {cell_0, cell_1, -layout->margin[2]}};
}

/* How far apart in memory two cells lie. */
static inline int64_t qmcl_distance(const qmcl_layout *layout, const int *offset)
{
    return offset[0] * layout->stride[0] + offset[1] * layout->stride[1] + offset[2];
}

/* The closure's own arrays. The Python package works on these in place, and mirrors this structure. */
typedef struct {
    int64_t *member_numbers;
    double *padded; /* (input, padded cell) */
    double *valid;  /* per padded cell: 0 on land, and else 1 */
    double *factors; /* (plane, padded cell), in a family; see family.c */
    /* These follow each other without a gap, and are the closure's state. A site is a cell with its lower faces. */
    double *terms, *variance, *distrust; /* (output, site); the distrust is 1 - trust */
    double *novelty;                  /* per site */
    double *density;                  /* (head, view, function, read site), if it transfers */
    double *last_stencil;             /* (head, view, feature, read site), if it sees their change */
    double *residual;                 /* (output, site), if it draws one */
    int64_t state_values;
    int64_t restarts; /* of collapsed density operators, so far */
} qmcl_buffers;

/* Where a site lies among the read sites and in the padded state, and the share of its answer, if that is below 1. */
typedef struct {
    int64_t number, centre;
    double share;
} qmcl_rough_site;

/* What all tasks of one parallel loop share. */
typedef struct {
    int64_t step;
    int draws; /* false in a warm-up */
    int continues_residual;
    int masked;     /* some cell is land */
    int terms_only; /* nobody will look at the variance, the trust or the novelty */
    int64_t count;  /* of the sites that answer in this view */
    int view;
    const qmcl_head *head;
    double *density, *last_stencil; /* of this head and view */
} qmcl_job;

/* One piece of a loop, with a thread's own scratch memory. It returns a count, such as of restarts. */
typedef int64_t qmcl_task(const qmcl_closure *closure, const qmcl_job *job, int64_t index, void *scratch);

/* The arithmetic, for one precision and one set of instructions. A tile is a few vectors of sites. */
typedef struct {
    const char *name;
    int tile_sites;
    size_t real_size;
    int64_t (*scratch_rows)(const qmcl_head *head);   /* each of one tile */
    const char *(*wrong_function)(void);              /* see self_check.h */
    int (*all_finite)(const double *values, int64_t count);
    qmcl_task *list_rough_sites, *read_tile, *scatter_line;
} qmcl_kernels;

struct qmcl_closure {
    qmcl_pool pool;
    const qmcl_model *model;
    const qmcl_kernels *kernels;
    qmcl_box box; /* as it was given, but on the three inner axes */
    int ghosts;   /* that the caller must give */
    int has_land;
    qmcl_layout sites, padded;
    int wraps[3];      /* the box is the whole of this periodic axis, so the sites beyond it repeat its own */
    qmcl_layout reads; /* the sites that answer for the box, without such repeats */
    void *answers;     /* (plane, read site) for one head and view, in the model's precision; see scatter.h */
    qmcl_rough_site *rough_sites; /* of one head and view, if only those answer */
    int64_t *sums;     /* see zero_mean.c */
    qmcl_buffers buffers;
    int64_t step, warmed; /* the calls so far, and their number at the end of the last warm-up */
    char *scratch;
    int64_t scratch_bytes; /* of each thread */

    /* In a family: */
    double *parameters;
    double *widths; /* (axis of the model, padded cell) */
    int has_spacing; /* the caller has set the widths */

    /* For draws of a residual: */
    qmcl_layout around;   /* the sites, and those whose draws are smoothed into theirs */
    double *deviation;    /* (output, site) */
    double *normal;       /* (output, cell around) */
};

/* The first of the three inner axes that the model has. */
static inline int qmcl_first_axis(const qmcl_model *model)
{
    return 3 - model->info.axes;
}

/* The inner axis across which an output is a flux. */
static inline int qmcl_face_axis(const qmcl_model *model, int output)
{
    return qmcl_first_axis(model) + output / (model->info.outputs / model->info.axes);
}

/* NULL if the processor lacks the instructions. */
const qmcl_kernels *qmcl_choose_kernels(int instructions, int single_precision);

/* Try every set of instructions that this processor has on known values. */
int qmcl_check_arithmetic(int single_precision, qmcl_error *error);

/* The name of what `qmcl_choose_kernels` gives, or NULL. */
const char *qmcl_instructions_name(int instructions);

/* The threads that a box gets, if it asks for so many. */
int qmcl_thread_count(int wanted);
/* Run the tasks 0 to count - 1 on the closure's threads, and add up what they return. */
int64_t qmcl_run(const qmcl_closure *closure, const qmcl_job *job, qmcl_task *task, int64_t count);

/* As `qmcl_closure_create`, for a caller who vouches that, along a periodic axis which the box holds whole, the ghosts
 * repeat the box's own cells. No site is then read twice. */
int qmcl_closure_create_wrapping(const qmcl_model *, const qmcl_box *, qmcl_closure **result, qmcl_error *);
/* From `padded` to the results, at any step, with no check and no holding. False if a zero mean was lost to NaN. */
int qmcl_closure_measure(qmcl_closure *closure, int64_t step, int64_t warmed, int draws);
qmcl_buffers *qmcl_closure_buffers(qmcl_closure *closure);

/* arrays.c: between the caller's arrays and the closure's own. */
int qmcl_take_inputs(qmcl_closure *closure, const qmcl_array *inputs, qmcl_error *error);
int qmcl_check_results(const qmcl_closure *closure, const qmcl_results *results, qmcl_error *error);
void qmcl_give_results(const qmcl_closure *closure, const qmcl_results *results);
int qmcl_check_tendencies(const qmcl_closure *closure, const qmcl_array *tendencies, qmcl_error *error);
void qmcl_give_tendencies(const qmcl_closure *closure, const qmcl_array *tendencies);

int qmcl_take_padded(const qmcl_closure *closure, const qmcl_array *array, const char *name, double *padded,
                     qmcl_error *error);

/* family.c. The planes of `factors` are the numbers that vary, the scale of each input, and then these two. */
enum { QMCL_TERM_GAIN, QMCL_COVERAGE, QMCL_LAST_FACTORS };
void qmcl_start_family(qmcl_closure *closure);

static inline const double *qmcl_scale_plane(const qmcl_closure *closure, int input)
{
    return closure->buffers.factors + (closure->model->family->inputs + input) * closure->padded.size;
}

static inline const double *qmcl_last_factor(const qmcl_closure *closure, int which)
{
    return qmcl_scale_plane(closure, closure->model->info.inputs + which);
}

/* faces.c */
int qmcl_check_geometry(const qmcl_closure *closure, qmcl_error *error);
/* From the model's own fluxes to those that the caller gets. */
void qmcl_finish_fluxes(const qmcl_closure *closure, int terms_only);
/* Add minus the divergence of one output to a line of the box's cells, whose values lie `stride` apart. */
void qmcl_add_convergence(const qmcl_closure *closure, int output, qmcl_place start, double *line, int64_t stride);

/* draws.c */
uint64_t qmcl_sample_key(const qmcl_closure *closure, int64_t site, int view, int64_t step);
void qmcl_add_residual(const qmcl_closure *closure, const qmcl_job *job);

/* zero_mean.c */
int64_t qmcl_sum_count(const qmcl_closure *closure);
int qmcl_remove_means(const qmcl_closure *closure);
/* Take part in the other boxes' sum, and tell them that this one has failed. */
void qmcl_spoil_means(const qmcl_closure *closure);

#endif
