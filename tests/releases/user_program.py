"""A user's script, on public names alone: `user_program.py PACKAGE JOBS.json NAME`.

For each job it trains a model, unless that exists. It then forecasts to NAME.h5, and couples the model for
some steps, to NAME.npy. Where the release can, those steps go on from a saved state.
"""

import json
import sys
from pathlib import Path

import numpy as np
import xarray

sys.path.insert(0, sys.argv[1])

import qmcl_mpi

assert qmcl_mpi.__file__.startswith(sys.argv[1])

for job in json.loads(Path(sys.argv[2]).read_text()):
    folder = Path(job["out"])
    model, truth, out = folder / "model.h5", job.get("truth", folder / "truth.h5"), folder / sys.argv[3]
    config = qmcl_mpi.load_config(job["config"], job["changes"])
    if folder.name in ("ridge", "data"):
        qmcl_mpi.run(config, folder, quiet=True)
    else:  # without the report, which takes most of the time
        qmcl_mpi.generate(config, truth, split="test", quiet=True)
        qmcl_mpi.train(config, qmcl_mpi.generate(config, folder / "training.h5", quiet=True), model, quiet=True)
    qmcl_mpi.predict(model, truth, out.with_suffix(".h5"), overrides=job["forecast"], quiet=True)

    run = xarray.load_dataset(truth, engine="h5netcdf").isel(trajectory=0, missing_dims="ignore")
    with qmcl_mpi.Closure(model, overrides=job["forecast"]) as closure:
        states = np.stack([run[name].values for name in closure.fields], axis=1)
        step = closure.tendency if "truth" in job else closure.fluxes
        for state in states[:3]:
            step(state)
        if hasattr(closure, "save") and job["saves"]:
            if not (folder / "state.h5").exists():
                closure.save(folder / "state.h5")
            closure.reset()
            closure.restore(folder / "state.h5")
        answers = [np.ravel(part) for state in states[3:5] for part in (*step(state), closure.novelty)]
    np.save(out.with_suffix(".npy"), np.concatenate(answers))
