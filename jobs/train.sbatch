#!/usr/bin/env bash
# Generates DIR/training.h5 and trains DIR/model.h5:
#   jobs/submit train CONFIG DIR [--set ...]
#SBATCH --job-name=qmcl-train
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source jobs/launch.sh

config=${1:?name a config} out=${2:?name an output folder}
launch generate "$config" --out "$out/training.h5" "${@:3}"
launch train "$config" --data "$out/training.h5" --out "$out/model.h5" "${@:3}"
