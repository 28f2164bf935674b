#!/usr/bin/env bash
# The whole job. Submit it from the folder that holds jobs/:
#   jobs/submit run CONFIG DIR [--set ...]
#SBATCH --job-name=qmcl-run
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source jobs/launch.sh

config=${1:?name a config} out=${2:?name an output folder}
launch run "$config" --out "$out" "${@:3}"
