#!/usr/bin/env bash
# Forecasts DIR/prediction.h5 with DIR/model.h5:
#   jobs/submit predict DIR INITIAL STEPS [--set ...]
#SBATCH --job-name=qmcl-predict
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source jobs/launch.sh

out=${1:?name the folder of the model} initial=${2:?name an initial file} steps=${3:?give the number of steps}
launch predict "$out/model.h5" --initial "$initial" --steps "$steps" --out "$out/prediction.h5" "${@:4}"
