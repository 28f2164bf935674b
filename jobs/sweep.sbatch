#!/usr/bin/env bash
# An array of whole jobs, one for each value of a setting, in DIR/0, DIR/1, ...:
#   jobs/submit sweep CONFIG DIR SECTION.KEY VALUE...
#SBATCH --job-name=qmcl-sweep
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source jobs/launch.sh

config=${1:?name a config} out=${2:?name an output folder} key=${3:?name a setting}
values=("${@:4}")
index=${SLURM_ARRAY_TASK_ID:?submit this as an array}
launch run "$config" --out "$out/$index" --set "$key=${values[index]}"
