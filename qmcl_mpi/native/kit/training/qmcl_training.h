/* Training inside the time loop of a solver in C or Fortran, and recording the truth in the loop of a fine run.
 *
 * These functions call qmcl_mpi.Trainer and qmcl_mpi.Recorder, whose documentation holds here too. The first call
 * starts, inside this process, the Python for which the library was built. Until then the program needs no Python.
 *
 * Make all calls from one thread, between MPI_Init and MPI_Finalize. All but the two `_done` are collective, and
 * give every rank the same code, with a message. A fault that strikes only some ranks, such as a lack of memory, aborts
 * the job. A message that is too long for a qmcl_error also goes to the standard error, whole.
 *
 * Boxes and arrays are those of qmcl.h. Of a box, set `cells` and `first`.
 */
#ifndef QMCL_TRAINING_H
#define QMCL_TRAINING_H

#include "qmcl.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Codes besides those of qmcl.h. A fault in the config, in a file or in a state is a QMCL_BAD_ARGUMENT. */
enum {
    QMCL_NO_PYTHON = 8,
    QMCL_TRAINING_FAILED = 9,
    QMCL_STOPPED = 75 /* on SIGUSR1, with the work saved. Exit with this status, and jobs/submit requeues the job */
};

/* A communicator is given as its Fortran handle, MPI_Comm_c2f(comm). A program that has no MPI gives this. */
enum { QMCL_NO_MPI = -1 };

typedef struct qmcl_trainer qmcl_trainer;
typedef struct qmcl_recorder qmcl_recorder;

/* Start from zeros, or pass NULL in its place. */
typedef struct {
    const qmcl_array *mask; /* 1 on valid cells and 0 on land, laid out like an input */
    int member;             /* of the config's family */
    int overwrite;          /* replace earlier results */

    /* For a trainer: */
    int ghosts;      /* layers that you fill, and that the model may read. With 0 the trainer exchanges its own */
    int quiet;       /* show only warnings */
    const int *team; /* a communicator of several simulations, which train one model together */

    /* For a recorder: */
    const qmcl_array *faces; /* for each axis, the n + 1 positions of the fine faces. NULL takes box.whole */
    double interval;         /* between two snapshots; 0 means the config's time step */
    int trajectories;        /* 0 means 1 */
} qmcl_options;

/* `config` is a TOML file, and `out` the folder for model.h5. Until it is freed, the trainer handles SIGUSR1. */
int qmcl_trainer_create(const char *config, const char *out, int comm, const qmcl_box *box,
                        const qmcl_options *options, qmcl_trainer **trainer, qmcl_error *error);
/* Call it once per time step, with one input and one tendency for each field. Add the tendencies to the rate of
 * change in every stage of the step. `time` is NULL unless the steps vary. After an error, only free the trainer. */
int qmcl_trainer_tendency(qmcl_trainer *trainer, const qmcl_array *inputs, const qmcl_array *tendencies,
                          const double *time, qmcl_error *error);
/* Whether training and its verdict are over. */
int qmcl_trainer_done(const qmcl_trainer *trainer);
/* Unfinished work is saved. */
int qmcl_trainer_free(qmcl_trainer *trainer, qmcl_error *error);

/* The box holds fine cells, and box.whole counts all of them. Each trajectory at `path` gets so many `snapshots`. */
int qmcl_recorder_create(const char *config, const char *path, int snapshots, int comm, const qmcl_box *box,
                         const qmcl_options *options, qmcl_recorder **recorder, qmcl_error *error);
/* With a `time`, call it in every step, and it picks the snapshots. With NULL, each call is a snapshot. */
int qmcl_recorder_record(qmcl_recorder *recorder, const qmcl_array *inputs, const double *time, qmcl_error *error);
/* Whether the present trajectory has all its snapshots. */
int qmcl_recorder_done(const qmcl_recorder *recorder);
int qmcl_recorder_next_trajectory(qmcl_recorder *recorder, qmcl_error *error);
/* This writes the last snapshots. */
int qmcl_recorder_free(qmcl_recorder *recorder, qmcl_error *error);

#ifdef __cplusplus
}
#endif

#endif
