"""Train the eddy closure on the runs of make_data.py, and let closed runs of pyqg choose among the candidates.

mpirun -n 2 python train.py FOLDER eddy.h5
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
import ocean

import qmcl_mpi

SEEDS = (1, 2)  # of the fine runs that train and select
COARSE_SEEDS = (3, 4)  # of the unclosed runs; the first also starts each closed one


def train(folder, out):
    @cache
    def unclosed():
        return [ocean.climate(ocean.model(ocean.COARSE, "eddy", seed)) for seed in COARSE_SEEDS]

    def shortfall(model, comm):
        """Of ten closed years. pyqg is serial, so spare ranks of a group have nothing to do."""
        if comm.rank > 0:
            return None
        closure = qmcl_mpi.PyqgClosure(model)
        run = ocean.climate(ocean.model(ocean.COARSE, "eddy", COARSE_SEEDS[0], q_parameterization=closure))
        fine = [np.load(folder / f"eddy_{seed}.npz") for seed in SEEDS]
        return None if run is None else 1 - np.mean(ocean.scores(run, unclosed(), fine))

    files = [folder / f"eddy_{seed}{kind}.nc" for seed in SEEDS for kind in ("", "_settled")]
    return qmcl_mpi.train(Path(__file__).with_name("eddy.toml"), files, out, score=shortfall)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    options = parser.parse_args()
    train(options.folder, options.out)
