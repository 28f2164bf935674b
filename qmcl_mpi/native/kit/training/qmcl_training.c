/* Every call becomes a request to qmcl_mpi/embedded.py. Python is loaded at run time, so none of it is linked. */
#include "qmcl_training.h"

#include "qmcl_python.h" /* the build writes it, with QMCL_PYTHON and QMCL_PYTHON_LIBRARY */

#include <dlfcn.h>
#include <fenv.h>
#include <stdio.h>
#include <string.h>

/* embedded.py and qmcl_training.f90 mirror this. Only Fortran knows the lengths of its lists, and notes them. */
typedef struct {
    const char *action, *config, *path;
    const qmcl_box *box;
    const qmcl_array *inputs, *tendencies;
    const double *time;
    void *handle; /* of the trainer or the recorder, which Python sets when it creates one */
    qmcl_options options;
    int comm, snapshots;
    int has_lengths, input_count, tendency_count, face_count;
    int done; /* set by Python */
} qmcl_request;

static void (*answer)(qmcl_request *, qmcl_error *);

static void lack_python(qmcl_error *error, const char *cause)
{
    error->code = QMCL_NO_PYTHON;
    snprintf(error->message, sizeof error->message,
             "training needs Python, but %.160s; build the training library again, with the right PYTHON", cause);
}

/* ISO C has no cast from the result of dlsym to a function. */
static int find(void *library, const char *name, void *function)
{
    void *address = dlsym(library, name);
    memcpy(function, &address, sizeof address);
    return address != NULL;
}

/* Python is never finalised: NumPy cannot be loaded twice, and HDF5 calls back into it from MPI_Finalize. */
static void start_python(qmcl_error *error)
{
    wchar_t *(*decode)(const char *, size_t *);
    void (*set_program)(const wchar_t *);
    void (*initialise)(int installs_signal_handlers);
    int (*run)(const char *, void *);
    void *library = dlopen(QMCL_PYTHON_LIBRARY, RTLD_NOW | RTLD_GLOBAL);
    if (!library || !find(library, "Py_DecodeLocale", &decode) || !find(library, "Py_SetProgramName", &set_program) ||
        !find(library, "Py_InitializeEx", &initialise) || !find(library, "PyRun_SimpleStringFlags", &run)) {
        lack_python(error, dlerror());
        return;
    }
    int *utf8_mode = dlsym(library, "Py_UTF8Mode");
    if (utf8_mode)
        *utf8_mode = 1;
    set_program(decode(QMCL_PYTHON, NULL)); /* by which Python finds its virtual environment */
    initialise(0);
    char program[128];
    snprintf(program, sizeof program, "from qmcl_mpi.embedded import connect; connect(%llu, %zu)",
             (unsigned long long)(uintptr_t)&answer, sizeof(qmcl_request));
    if (run(program, NULL) != 0)
        lack_python(error, "qmcl_mpi does not load in " QMCL_PYTHON);
}

/* NumPy cannot stand floating-point traps, so the solver's are off meanwhile. The Fortran module calls this too. */
int qmcl_ask_python(qmcl_request *request, qmcl_error *error)
{
    qmcl_error outcome = {.code = QMCL_OK};
    fenv_t of_solver;
    fegetenv(&of_solver);
    fesetenv(FE_DFL_ENV);
    if (!answer)
        start_python(&outcome);
    if (answer)
        answer(request, &outcome);
    fesetenv(&of_solver);
    if (error)
        *error = outcome;
    return outcome.code;
}

static int create(qmcl_request *request, const qmcl_options *options, qmcl_error *error)
{
    if (options)
        request->options = *options;
    return qmcl_ask_python(request, error);
}

static int is_done(const void *handle)
{
    qmcl_request request = {.action = "done", .handle = (void *)handle};
    return handle && qmcl_ask_python(&request, NULL) == QMCL_OK && request.done;
}

/* Freeing nothing starts no Python. */
int qmcl_free_in_python(void *handle, qmcl_error *error)
{
    if (handle)
        return qmcl_ask_python(&(qmcl_request){.action = "free", .handle = handle}, error);
    if (error)
        *error = (qmcl_error){.code = QMCL_OK};
    return QMCL_OK;
}

int qmcl_trainer_create(const char *config, const char *out, int comm, const qmcl_box *box,
                        const qmcl_options *options, qmcl_trainer **trainer, qmcl_error *error)
{
    qmcl_request request = {.action = "create_trainer", .config = config, .path = out, .comm = comm, .box = box};
    const int code = create(&request, options, error);
    *trainer = request.handle;
    return code;
}

int qmcl_trainer_tendency(qmcl_trainer *trainer, const qmcl_array *inputs, const qmcl_array *tendencies,
                          const double *time, qmcl_error *error)
{
    qmcl_request request = {.action = "tendency", .handle = trainer, .inputs = inputs, .tendencies = tendencies,
                            .time = time};
    return qmcl_ask_python(&request, error);
}

int qmcl_trainer_done(const qmcl_trainer *trainer)
{
    return is_done(trainer);
}

int qmcl_trainer_free(qmcl_trainer *trainer, qmcl_error *error)
{
    return qmcl_free_in_python(trainer, error);
}

int qmcl_recorder_create(const char *config, const char *path, int snapshots, int comm, const qmcl_box *box,
                         const qmcl_options *options, qmcl_recorder **recorder, qmcl_error *error)
{
    qmcl_request request = {.action = "create_recorder", .config = config, .path = path, .snapshots = snapshots,
                            .comm = comm, .box = box};
    const int code = create(&request, options, error);
    *recorder = request.handle;
    return code;
}

int qmcl_recorder_record(qmcl_recorder *recorder, const qmcl_array *inputs, const double *time, qmcl_error *error)
{
    qmcl_request request = {.action = "record", .handle = recorder, .inputs = inputs, .time = time};
    return qmcl_ask_python(&request, error);
}

int qmcl_recorder_done(const qmcl_recorder *recorder)
{
    return is_done(recorder);
}

int qmcl_recorder_next_trajectory(qmcl_recorder *recorder, qmcl_error *error)
{
    return qmcl_ask_python(&(qmcl_request){.action = "next_trajectory", .handle = recorder}, error);
}

int qmcl_recorder_free(qmcl_recorder *recorder, qmcl_error *error)
{
    return qmcl_free_in_python(recorder, error);
}
