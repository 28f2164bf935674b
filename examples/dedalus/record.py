"""A run of convection.py on a grid four times finer. Its states, cut to the coarse run's modes, go to truth.h5."""

import numpy as np
from convection import CELLS, CONFIG, Convection

import qmcl_mpi

REFINEMENT = 4
SPIN_UP = 40.0  # free-fall times
SNAPSHOTS = 4000  # one for each coarse step


def coarse_state(flow):
    """The fine state, cut to the coarse modes. The buoyancy keeps its values and its gradients at the plates.

    A plain cut would raise those gradients by a fifth, and the closure would learn that heat flux.
    """
    buoyancy = flow.b.copy()
    modes = buoyancy["c"]
    degrees = np.arange(modes.shape[-1])
    at_plates = np.array([sign**degrees * degrees**power for sign in (1, -1) for power in (0, 2)])
    kept, cut = slice(1, CELLS[1]), slice(CELLS[1], None)
    modes[:, kept] += modes[:, cut] @ (np.linalg.pinv(at_plates[:, kept]) @ at_plates[:, cut]).T
    buoyancy.change_scales(1 / REFINEMENT)
    return [*flow.state(1 / REFINEMENT)[:2], buoyancy["g"]]


def record(path):
    flow = Convection([REFINEMENT * count for count in CELLS], seed=1)
    while flow.solver.sim_time < SPIN_UP:
        flow.solver.step(flow.time_step / 2)  # the first plumes are the fastest
    with qmcl_mpi.Recorder(CONFIG, path, SNAPSHOTS, **flow.box) as recorder:
        while not recorder.done:
            recorder.record(coarse_state(flow))
            for _ in range(REFINEMENT):
                flow.step()
    return flow


if __name__ == "__main__":
    record(CONFIG["training"]["file"])
