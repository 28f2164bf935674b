/* A trained quantum mechanical closure, for a solver in C or Fortran.
 *
 * The library starts no MPI, holds no global state and never exits. A model is only read after it is loaded, so
 * threads may share it. A closure belongs to one box of cells, and to one thread at a time.
 *
 * Axes are in the model's order: x, y, z for an equation, and that of the training files for a closure from data.
 * Entries beyond the model's number of axes are ignored. Indices count from zero.
 */
#ifndef QMCL_H
#define QMCL_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* What a function that can fail returns. */
enum {
    QMCL_OK = 0,
    QMCL_BAD_ARGUMENT = 1,
    QMCL_CANNOT_READ = 2,
    QMCL_BAD_WEIGHTS = 3, /* foreign, truncated, oversized, damaged, or of a later version */
    QMCL_NO_MEMORY = 4,
    QMCL_NOT_FINITE = 5,
    QMCL_BAD_STATE = 6, /* a saved state that is damaged, or that belongs to another model or box */
    QMCL_BAD_BUILD = 7  /* the library's arithmetic, which it checks with every model that it loads, is wrong */
};

/* Every function that takes one fills it in. It may be NULL. */
typedef struct {
    int code;
    char message[252];
} qmcl_error;

typedef struct qmcl_model qmcl_model;
typedef struct qmcl_closure qmcl_closure;

/* ---- Models ---- */

typedef struct {
    int axes;
    int inputs;
    int outputs;       /* fluxes: all those across the first axis, then the second, ... */
    int ghosts;        /* layers that every input needs around the box, corners included */
    int gives_fluxes;  /* on faces; or else tendencies, in cells */
    int needs_sum;     /* some outputs have zero mean: see qmcl_box.sum */
    int hands_over;    /* the share 1 - trust should go to the solver's best scheme */
    int hold;          /* steps for which one evaluation serves */
    int warm_up_steps; /* that the model was validated with */
    int single_precision;
    int needs_spacing; /* it was trained on stretched cells: see qmcl_closure_set_spacing */
    int has_walls;     /* that some of its fluxes must not cross: see qmcl_box.whole */
    double time_step;  /* 0 if the model does not know it */
    double spacing[3]; /* likewise. Of stretched cells, the mean width */
} qmcl_info;

int qmcl_model_read(const char *path, qmcl_model **model, qmcl_error *error);
/* From the bytes of a weights file, which one rank may have read for all. They are not kept. */
int qmcl_model_parse(const void *bytes, size_t size, qmcl_model **model, qmcl_error *error);
void qmcl_model_free(qmcl_model *model); /* after its closures */

int qmcl_model_describe(const qmcl_model *model, qmcl_info *info, qmcl_error *error);
/* NULL if there is no such input or output. */
const char *qmcl_model_input_name(const qmcl_model *model, int index);
const char *qmcl_model_output_name(const qmcl_model *model, int index);

/* ---- Closures ---- */

enum { QMCL_BEST = 0, QMCL_PLAIN = 1, QMCL_AVX2 = 2, QMCL_AVX512 = 3 };
/* Whether both this build and this processor have them. */
int qmcl_has_instructions(int instructions);

/* Start from zeros, and set `cells`. */
typedef struct {
    int64_t cells[3];     /* of this box, without ghosts; it may be empty */
    int64_t first[3];     /* for random draws and walls: the global index of its first cell */
    int64_t whole[3];     /* if the model `has_walls`: the global number of cells, at whose ends they stand */
    int64_t period[3];    /* for random draws: the global number of cells on a periodic axis, and else 0 */
    int64_t members;      /* independent states that are closed in one call; 0 means 1 */
    int64_t first_member; /* for random draws: the number of the first of them */
    double spacing[3];    /* checked against the model's, unless 0. In a family, it chooses the member */
    double time_step;     /* likewise */
    int threads;          /* 0 means OpenMP's default. Without OpenMP there is one */
    int instructions;     /* QMCL_BEST takes the widest that the processor has */
    int lower_faces_only; /* leave out the last face along each axis */
    /* If the model `needs_sum` and the domain has several boxes: replace each value by its sum over all boxes. */
    void (*sum)(int64_t *values, int64_t count, void *context);
    void *context;
} qmcl_box;

/* One variable in the caller's memory. Element (i, j, k) of member m is
 * data[i * stride[0] + j * stride[1] + k * stride[2] + m * member_stride].
 *
 * An input's extent is the box's plus its ghosts, equally many on both sides. A result has no ghosts, and a flux
 * has one more face than cells along its own axis.
 */
typedef struct {
    double *data;
    int64_t extent[3];
    int64_t stride[3];
    int64_t member_stride;
} qmcl_array;

/* Where results go. Any of these may be NULL. */
typedef struct {
    const qmcl_array *terms;    /* one per output */
    const qmcl_array *variance; /* one per output */
    const qmcl_array *trust;    /* one per output: the share of the term that has not faded */
    const qmcl_array *novelty;  /* one, in cells: at most 1 on the training data */
} qmcl_results;

int qmcl_closure_create(const qmcl_model *model, const qmcl_box *box, qmcl_closure **closure, qmcl_error *error);
void qmcl_closure_free(qmcl_closure *closure);
/* "plain", "avx2" or "avx512". */
const char *qmcl_closure_instructions(const qmcl_closure *closure);

/* 1 on valid cells and 0 on land, laid out like an input. NULL makes all valid. Some models have it as an input. */
int qmcl_closure_set_mask(qmcl_closure *closure, const qmcl_array *mask, qmcl_error *error);

/* For a model of a family. Set a parameter of the equation, by its name in model.txt. */
int qmcl_closure_set_parameter(qmcl_closure *closure, const char *name, double value, qmcl_error *error);
/* Likewise, for cells that vary smoothly: their widths along each axis, each laid out like an input. Behind a wall
 * they are mirrored. A model that `needs_spacing` is not evaluated before this call. */
int qmcl_closure_set_spacing(qmcl_closure *closure, const qmcl_array *widths, qmcl_error *error);
/* 1 if all cells lie within the range of the family. Beyond it the closure fades, and this is the least share left. */
double qmcl_closure_coverage(const qmcl_closure *closure);

/* Call it once per time step, with one array per input. Bad arguments or inputs leave the closure as it was. */
int qmcl_closure_evaluate(qmcl_closure *closure, const qmcl_array *inputs, const qmcl_results *results,
                          qmcl_error *error);
/* In its place: what to add to the rate of change, in the box's cells. A model of fluxes fills one array per input,
 * with minus their divergence, and any other model one per output. It is the same call as qmcl_trainer_tendency. */
int qmcl_closure_tendency(qmcl_closure *closure, const qmcl_array *inputs, const qmcl_array *tendencies,
                          qmcl_error *error);
/* Whether the next evaluation only repeats the last results. It then reads no input, so `inputs` may be NULL. */
int qmcl_closure_is_holding(const qmcl_closure *closure);
/* Condition on a true state from before the run, for each of the steps that lead up to its start. */
int qmcl_closure_warm_up(qmcl_closure *closure, const qmcl_array *inputs, qmcl_error *error);
/* Forget the past, before a new run. */
void qmcl_closure_reset(qmcl_closure *closure);

/* All that later calls depend on, but for the mask, as `size` finite numbers. They fit the same model and box. */
int64_t qmcl_closure_state_size(const qmcl_closure *closure);
int qmcl_closure_save(const qmcl_closure *closure, double *state, int64_t size, qmcl_error *error);
int qmcl_closure_restore(qmcl_closure *closure, const double *state, int64_t size, qmcl_error *error);

#ifdef __cplusplus
}
#endif

#endif
