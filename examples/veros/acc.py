"""Veros's ACC channel, as it comes. The closure stands in for its isoneutral eddy scheme.

python acc.py record    # a year with the scheme writes truth.h5
python acc.py train     # a run without the scheme trains results/model.h5
python acc.py run       # three years with that closure
"""

import sys

import numpy as np
from veros import runtime_settings

runtime_settings.update(diskless_mode=True)

from veros.setups.acc import ACCSetup  # noqa: E402

import qmcl_mpi  # noqa: E402

YEAR = 730  # steps
INSIDE = (slice(2, -2), slice(2, -2))  # Veros has two layers of ghost cells


class Ocean:
    def __init__(self, has_eddy_scheme):
        switches = {
            "enable_neutral_diffusion": has_eddy_scheme,
            "enable_skew_diffusion": has_eddy_scheme,
            "enable_tempsalt_sources": True,
        }
        self.model = ACCSetup(override=switches)
        self.model.setup()
        self.variables = self.model.state.variables
        self.mask = np.array(self.variables.maskT[INSIDE])

    def config(self, truth="truth.h5"):
        variables = self.variables
        widths = variables.dxt[2:-2], variables.dyt[2:-2], variables.dzt  # in metres
        faces = [np.cumsum([0, *along_axis]) for along_axis in widths]
        time_step = self.model.state.settings.dt_tracer
        return {
            "system": {"fields": ["temp"]},
            "grid": {"faces": faces, "boundary": ["periodic", "wall", "wall"], "time_step": time_step},
            "training": {"file": truth, "steps": 5000},
        }

    def state(self):
        """(field, x, y, z)."""
        return np.array([self.variables.temp[(*INSIDE, slice(None), self.variables.tau)]])

    def step(self, tendency=None):
        if tendency is not None:
            with self.variables.unlock():
                self.variables.temp_source = np.pad(tendency[0], [(2, 2), (2, 2), (0, 0)], "wrap")
        self.model.step(self.model.state)


if __name__ == "__main__":
    task = sys.argv[1]
    ocean = Ocean(has_eddy_scheme=task == "record")
    if task == "record":
        with qmcl_mpi.Recorder(ocean.config(), "truth.h5", YEAR + 1, mask=ocean.mask) as recorder:
            while not recorder.done:
                recorder.record(ocean.state())
                ocean.step()
    elif task == "train":
        with qmcl_mpi.Trainer(ocean.config(), "results", mask=ocean.mask) as trainer:
            while not trainer.done:
                ocean.step(trainer.tendency(ocean.state()))
    else:
        with qmcl_mpi.Closure("results/model.h5", mask=ocean.mask) as closure:
            for _ in range(3 * YEAR):
                ocean.step(closure.tendency(ocean.state()))
