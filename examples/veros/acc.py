"""Veros's ACC channel, as it comes. A closure is trained to replace its isoneutral eddy scheme.

This shows how to couple Veros. The closure itself fails, and its verdict says so.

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

FIELDS = ["temp", "u", "v"]  # the velocities need no closure, but they are slow, and so must be nudged too
YEAR = 730  # steps
INSIDE = (slice(2, -2), slice(2, -2))  # Veros has two layers of ghost cells


class Ocean:
    def __init__(self, has_eddy_scheme):
        switches = {
            "enable_neutral_diffusion": has_eddy_scheme,
            "enable_skew_diffusion": has_eddy_scheme,
            "enable_tempsalt_sources": True,
            "enable_momentum_sources": True,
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
            "system": {"fields": FIELDS, "closed_fields": ["temp"]},
            "grid": {"faces": faces, "boundary": ["periodic", "wall", "wall"], "time_step": time_step},
            "training": {"file": truth, "steps": 2500},
            "conditioning": {"stencil": [2, 3, 3]},
            "refinement": {"minibatches": [80, 220]},
        }

    def state(self):
        """(field, x, y, z)."""
        return np.array([getattr(self.variables, name)[(*INSIDE, slice(None), self.variables.tau)] for name in FIELDS])

    def step(self, tendency=None):
        if tendency is not None:
            settings = self.model.state.settings
            heating, *force = np.pad(tendency, [(0, 0), (2, 2), (2, 2), (0, 0)], "wrap")
            with self.variables.unlock():
                self.variables.temp_source = heating
                speed_up = settings.dt_tracer / settings.dt_mom  # the momentum takes shorter steps than the temperature
                self.variables.u_source, self.variables.v_source = speed_up * np.array(force)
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
