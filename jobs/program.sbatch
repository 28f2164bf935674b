#!/usr/bin/env bash
# Runs your own solver, with a trainer in its loop, on all tasks. It is requeued whenever it exits with status 75:
#   jobs/submit program PROGRAM [ARGUMENT ...]
#SBATCH --job-name=qmcl-program
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source jobs/launch.sh

launch_program "${1:?name a program}" "${@:2}"
