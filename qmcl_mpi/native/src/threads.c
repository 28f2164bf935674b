/* The library's only use of OpenMP. No task's result depends on the thread that runs it. */
#include "closure.h"

#ifdef _OPENMP
#include <omp.h>

int qmcl_thread_count(int wanted)
{
    enum { MOST_THREADS = 1024 };
    return (int)qmcl_least(wanted > 0 ? wanted : omp_get_max_threads(), MOST_THREADS);
}
#else
int qmcl_thread_count(int wanted)
{
    (void)wanted;
    return 1;
}
#endif

int64_t qmcl_run(const qmcl_closure *closure, const qmcl_job *job, qmcl_task *task, int64_t count)
{
    int64_t total = 0;
#ifdef _OPENMP
    enum { LEAST_TASKS_PER_THREAD = 4 };
    if (closure->box.threads > 1 && count >= 2 * LEAST_TASKS_PER_THREAD) {
#pragma omp parallel for num_threads(closure->box.threads) schedule(static) reduction(+ : total)
        for (int64_t index = 0; index < count; index++)
            total += task(closure, job, index, closure->scratch + omp_get_thread_num() * closure->scratch_bytes);
        return total;
    }
#endif
    for (int64_t index = 0; index < count; index++)
        total += task(closure, job, index, closure->scratch);
    return total;
}
