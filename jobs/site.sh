# shellcheck shell=bash
# Everything that depends on your cluster. The other scripts read this file.

# What `jobs/submit` passes to sbatch, such as (--account=myproject --partition=compute).
# It asks for --mem-per-cpu=2G, unless you ask for memory here or on its command line.
# shellcheck disable=SC2034
SBATCH_OPTIONS=()

# What makes the MPI and Python stack available in a job.
load_environment() {
    : # for example: module load openmpi hdf5; source "$HOME/qmcl/.venv/bin/activate"
}

# The program: by default a checkout's own, and otherwise the one on the PATH.
if [[ -x .venv/bin/qmcl ]]; then : "${QMCL:=.venv/bin/qmcl}"; else : "${QMCL:=qmcl}"; fi

# srun or mpirun. `srun --mpi=list` shows the interfaces: pmix suits Open MPI, and pmi2 MPICH.
: "${QMCL_LAUNCHER:=srun}"
: "${QMCL_SRUN_MPI:=pmix}"

# Seconds before the time limit at which a job saves its work and goes back into the queue.
# `qmcl plan` says how many a job needs.
: "${QMCL_WARNING:=300}"

# How often one job may do that.
: "${QMCL_REQUEUES:=20}"
