/* The promises of qmcl_training.h, on two ranks:  loop CONFIG TRUTH OUT
 * The config has two fields on 12 cells. */
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <mpi.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "qmcl_training.h"

#define EXPECT(holds) expect(holds, #holds, __LINE__)
#define REFUSED(call, wanted, words) \
    expect((call) == (wanted) && error.code == (wanted) && strstr(error.message, words), #call, __LINE__)

enum { CELLS = 12, HALF = CELLS / 2 };
static qmcl_error error;
static const char *config, *truth, *out;
static int rank, world;
static double state[CELLS][2], forcing[CELLS][2];
static qmcl_array inputs[2], tendencies[2];

static void expect(int holds, const char *what, int line)
{
    if (!holds) {
        fprintf(stderr, "line %d: %s\nthe last message: %s\n", line, what, error.message);
        exit(EXIT_FAILURE);
    }
}

static void describe(int cells)
{
    for (int field = 0; field < 2; field++) {
        inputs[field] = (qmcl_array){.data = &state[0][field], .extent = {cells}, .stride = {2}};
        tendencies[field] = (qmcl_array){.data = &forcing[0][field], .extent = {cells}, .stride = {2}};
    }
}

static int take_step(qmcl_trainer *trainer)
{
    const int code = qmcl_trainer_tendency(trainer, inputs, tendencies, NULL, &error);
    for (int cell = 0; cell < CELLS; cell++)
        for (int field = 0; field < 2; field++)
            state[cell][field] += 0.0625 * (forcing[cell][field] - state[cell][field] / 2);
    return code;
}

static void record(void)
{
    const qmcl_box box = {.cells = {CELLS}, .first = {rank * CELLS}, .whole = {2 * CELLS}};
    qmcl_recorder *recorder;
    describe(CELLS);
    EXPECT(qmcl_recorder_create(config, truth, 100, world, &box, NULL, &recorder, &error) == QMCL_OK);
    for (int step = 0; !qmcl_recorder_done(recorder); step++) {
        for (int cell = 0; cell < CELLS; cell++)
            for (int field = 0; field < 2; field++)
                state[cell][field] = sin(M_PI * (rank + cell / (double)CELLS) + field - 0.1 * step);
        EXPECT(qmcl_recorder_record(recorder, inputs, NULL, &error) == QMCL_OK);
    }
    EXPECT(qmcl_recorder_free(recorder, &error) == QMCL_OK);
    REFUSED(qmcl_recorder_create(config, truth, 100, world, &box, NULL, &recorder, &error), QMCL_BAD_ARGUMENT, "exists");
}

static qmcl_trainer *new_trainer(void)
{
    const qmcl_box box = {.cells = {HALF}, .first = {rank * HALF}};
    qmcl_trainer *trainer;
    describe(HALF);
    EXPECT(qmcl_trainer_create(config, out, world, &box, NULL, &trainer, &error) == QMCL_OK);
    for (int step = 0; step < 3; step++)
        EXPECT(take_step(trainer) == QMCL_OK);
    return trainer;
}

static void test_faults_of_one_rank_reach_both(void)
{
    const qmcl_box box = {.cells = {HALF}};
    const int null = MPI_Comm_c2f(MPI_COMM_NULL);
    qmcl_trainer *trainer;
    REFUSED(qmcl_trainer_create(config, out, world, &box, NULL, &trainer, &error), QMCL_BAD_ARGUMENT, "2 ranks");
    REFUSED(qmcl_trainer_create(config, out, null, &box, NULL, &trainer, &error), QMCL_BAD_ARGUMENT, "COMM_NULL");
    REFUSED(qmcl_trainer_create("no.toml", out, world, &box, NULL, &trainer, &error), QMCL_BAD_ARGUMENT, "no.toml");
    REFUSED(take_step(trainer), QMCL_BAD_ARGUMENT, "never created");

    trainer = new_trainer();
    tendencies[1].extent[0] += rank;
    REFUSED(take_step(trainer), QMCL_BAD_ARGUMENT, "v in the tendencies has the extent 7");
    EXPECT(qmcl_trainer_free(trainer, &error) == QMCL_OK);

    trainer = new_trainer();
    if (rank == 1)
        raise(SIGUSR1);
    REFUSED(take_step(trainer), QMCL_STOPPED, "the work is saved");
    EXPECT(qmcl_trainer_free(trainer, &error) == QMCL_OK);
}

static void test_two_simulations_train_one_model(void)
{
    const qmcl_box box = {.cells = {CELLS}};
    const qmcl_options options = {.team = &world, .quiet = 1, .overwrite = 1};
    qmcl_trainer *trainer;
    describe(CELLS);
    EXPECT(qmcl_trainer_create(config, out, MPI_Comm_c2f(MPI_COMM_SELF), &box, &options, &trainer, &error) == QMCL_OK);
    while (!qmcl_trainer_done(trainer))
        EXPECT(take_step(trainer) == QMCL_OK);
    EXPECT(qmcl_trainer_free(trainer, &error) == QMCL_OK);
}

int main(int argc, char **argv)
{
    EXPECT(argc == 4);
    config = argv[1];
    truth = argv[2];
    out = argv[3];
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    world = MPI_Comm_c2f(MPI_COMM_WORLD);
    signal(SIGINT, SIG_DFL);
    feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
    const int traps = fegetexcept();

    record();
    test_faults_of_one_rank_reach_both();
    test_two_simulations_train_one_model();

    MPI_Errhandler handler;
    MPI_Comm_get_errhandler(MPI_COMM_WORLD, &handler);
    EXPECT(handler == MPI_ERRORS_ARE_FATAL);
    EXPECT(fegetexcept() == traps);
    EXPECT(signal(SIGINT, SIG_DFL) == SIG_DFL && signal(SIGUSR1, SIG_DFL) == SIG_DFL);
    return MPI_Finalize();
}
