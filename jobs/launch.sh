# shellcheck shell=bash
# `launch ARGUMENTS` runs qmcl on all tasks of the job, and requeues the job when it exits 75.
# `launch_program PROGRAM ARGUMENTS` does the same with a solver that has a trainer in its loop.
source jobs/site.sh
load_environment

# One task of an array has the array's own number, and under that SLURM would requeue them all.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

requeue() {
    if (( ${SLURM_RESTART_COUNT:-0} >= QMCL_REQUEUES )); then
        echo "stopped after $QMCL_REQUEUES requeues; submit the job again to go on" >&2
    else
        echo "requeueing job $job"
        # Waiting to be ended keeps jobs that depend on this one from seeing a failure.
        scontrol requeue "$job" && sleep 120
    fi
    exit 75
}

# Prints the seconds until the time limit, and fails if SLURM names none.
seconds_left() {
    local end
    end=$(SLURM_TIME_FORMAT=standard squeue -h -j "$job" -o %e | head -n 1)
    [[ $end == ????-??-??T* ]] && echo $(( $(date +%s -d "$end") - $(date +%s) ))
}

# These count like bash's SECONDS. From stop_at on, the program is saving its work; at give_up_at it is ended.
# At warn_at, this script warns a program that SLURM has not warned.
never=$((2 ** 62))
stop_at=$never give_up_at=$never warn_at=$never
launcher=""

# SLURM warns the batch shell alone (B:USR1), and both launchers pass the signal on to the ranks.
on_warning() {
    local latest=$((SECONDS + QMCL_WARNING * 9 / 10))
    stop_at=$SECONDS warn_at=$never give_up_at=$((latest < give_up_at ? latest : give_up_at))
    if [[ -n $launcher ]]; then kill -USR1 "$launcher" 2>/dev/null || true; fi
}
trap on_warning USR1

# MPICH's mpirun passes TERM on and waits, which ends no rank in the middle of a step.
end_launcher() {
    kill "$launcher" 2>/dev/null || true
    for _ in 1 2 3 4 5 6; do kill -0 "$launcher" 2>/dev/null && sleep 0.5; done
    kill -KILL "$launcher" 2>/dev/null || true
}

# Sets `budget` to the option by which qmcl watches the clock itself, in case SLURM's signal is lost.
read_clock() {
    local left
    budget=()
    (( SECONDS < stop_at )) || requeue
    if left=$(seconds_left) && (( left > QMCL_WARNING * 3 / 4 )); then
        budget=(--max-wall-time $((left - QMCL_WARNING * 3 / 4)))
        stop_at=$((SECONDS + budget[1])) give_up_at=$((SECONDS + left - QMCL_WARNING / 10))
    else
        echo "no wall-time budget: the job has no time limit, or less time left than QMCL_WARNING" >&2
    fi
}

launch() {
    read_clock
    run_on_all_tasks "$QMCL" "$@" "${budget[@]}"
}

# A user's program takes no budget, so this script sends it the warning when the budget is spent.
launch_program() {
    read_clock
    warn_at=$stop_at
    run_on_all_tasks "$@"
}

run_on_all_tasks() {
    local cores=${SLURM_CPUS_PER_TASK:-1} status
    case $QMCL_LAUNCHER in
    # Some srun releases do not inherit the job's cores per task.
    srun) srun --mpi="$QMCL_SRUN_MPI" --cpus-per-task="$cores" --kill-on-bad-exit "$@" & ;;
    mpirun) mpirun -n "$SLURM_NTASKS" --bind-to none "$@" & ;;
    *) echo "QMCL_LAUNCHER must be srun or mpirun, not '$QMCL_LAUNCHER'" >&2; exit 2 ;;
    esac
    launcher=$!
    while kill -0 "$launcher" 2>/dev/null; do
        (( SECONDS < warn_at )) || on_warning
        # A job that meets its limit is not requeued, while a kill loses only the work since the last checkpoint.
        if (( SECONDS >= give_up_at )); then
            echo "a step has outlasted the warning, and will be repeated; raise QMCL_WARNING as 'qmcl plan' says" >&2
            end_launcher
            requeue
        fi
        sleep 0.5
    done
    wait "$launcher" && status=0 || status=$?
    launcher=""
    (( status != 0 )) || return 0
    # After one rank's 75, srun ends the slower ones and reports that: 143 or 137. And 138 is death by the warning
    # itself, which came before the ranks could catch it.
    if [[ $status == 75 ]] || { (( SECONDS >= stop_at )) && [[ $status =~ ^(137|138|143)$ ]]; }; then
        requeue
    fi
    exit "$status"
}
