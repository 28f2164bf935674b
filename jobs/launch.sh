# shellcheck shell=bash
# `launch ARGUMENTS` runs qmcl on all tasks of the job, and requeues the job when it exits 75.
source jobs/site.sh
load_environment

requeue() {
    if (( ${SLURM_RESTART_COUNT:-0} >= QMCL_REQUEUES )); then
        echo "stopped after $QMCL_REQUEUES requeues; submit the job again to go on" >&2
    else
        echo "requeueing job $SLURM_JOB_ID"
        # Waiting to be ended keeps jobs that depend on this one from seeing a failure.
        scontrol requeue "$SLURM_JOB_ID" && sleep 120
    fi
    exit 75
}

# SLURM warns the batch shell alone (B:USR1), and both launchers pass the signal on to the ranks.
launcher=""
warned=""
trap 'warned=yes; if [[ -n $launcher ]]; then kill -USR1 "$launcher" 2>/dev/null || true; fi' USR1

launch() {
    local cores=${SLURM_CPUS_PER_TASK:-1} budget=() end status
    [[ -z $warned ]] || requeue
    # In case the signal is lost, the program also watches the clock.
    if end=$(date +%s -d "$(squeue -h -j "$SLURM_JOB_ID" -o %e | head -n 1)" 2>/dev/null); then
        end=$((end - $(date +%s) - QMCL_WARNING * 3 / 4))
        if (( end > 0 )); then budget=(--max-wall-time "$end"); fi
    fi
    case $QMCL_LAUNCHER in
    # Some srun releases do not inherit the job's cores per task.
    srun) srun --mpi="$QMCL_SRUN_MPI" --cpus-per-task="$cores" --kill-on-bad-exit "$QMCL" "$@" "${budget[@]}" & ;;
    mpirun) mpirun -n "$SLURM_NTASKS" --bind-to none "$QMCL" "$@" "${budget[@]}" & ;;
    *) echo "QMCL_LAUNCHER must be srun or mpirun, not '$QMCL_LAUNCHER'" >&2; exit 2 ;;
    esac
    launcher=$!
    # A signal interrupts `wait`, so wait again for as long as the launcher lives.
    while kill -0 "$launcher" 2>/dev/null; do wait "$launcher" || true; done
    wait "$launcher" && status=0 || status=$?
    launcher=""
    # 138 is death by the warning itself, which came before the ranks could catch it.
    if (( status == 75 )) || [[ -n $warned && $status == 138 ]]; then requeue; fi
    (( status == 0 )) || exit "$status"
}
