"""A run of convection.py on a grid four times finer. Its states, cut to the coarse run's modes, go to truth.h5."""

from convection import CELLS, CONFIG, Convection

import qmcl_mpi

REFINEMENT = 4
SPIN_UP = 40.0  # free-fall times
SNAPSHOTS = 4000  # one for each coarse step


def record(path):
    flow = Convection([REFINEMENT * count for count in CELLS], seed=1)
    while flow.solver.sim_time < SPIN_UP:
        flow.solver.step(flow.time_step / 2)  # the first plumes are the fastest
    with qmcl_mpi.Recorder(CONFIG, path, SNAPSHOTS, **flow.box) as recorder:
        while not recorder.done:
            recorder.record(flow.state(1 / REFINEMENT))
            for _ in range(REFINEMENT):
                flow.step()
    return flow


if __name__ == "__main__":
    record(CONFIG["training"]["file"])
