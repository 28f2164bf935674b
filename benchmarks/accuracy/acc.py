"""Veros's ACC channel: how far the mean temperature section drifts from that with the isoneutral eddy scheme.

Run it as `tools/veros -m benchmarks acc`.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array

from ..common import ROOT, remembered

sys.path.insert(0, str(ROOT / "examples" / "veros"))
YEARS = 3  # of which the first is the training data


def _sections(ocean: Any, year: int, tendency: Any) -> list[Any]:
    """(year, y, z): the temperature at the end of each year, as its mean along x."""
    sections = []
    for _ in range(YEARS):
        for _ in range(year):
            ocean.step(tendency(ocean.state()))
        sections.append(((ocean.state()[0] * ocean.mask).sum(axis=0) / ocean.mask.sum(axis=0)).tolist())
    return sections


def measure(out: Path) -> dict[str, Any]:
    import acc

    folder = out / "acc"
    ocean = acc.Ocean(has_eddy_scheme=False)
    config = ocean.config(folder / "truth.h5")

    def true_run() -> list[Any]:
        with qmcl_mpi.Recorder(config, folder / "truth.h5", acc.YEAR + 1, mask=ocean.mask, overwrite=True) as recorder:
            return _sections(acc.Ocean(has_eddy_scheme=True), acc.YEAR, recorder.record)

    def drift(sections: Array) -> list[float]:
        """Its RMS over the volume, in kelvin, after each year."""
        depths = np.asarray(ocean.variables.dzt)
        return list(np.sqrt(np.average(np.square(sections - truth), axis=2, weights=depths).mean(axis=1)))

    truth = np.array(remembered(folder / "truth.json", true_run))
    with qmcl_mpi.Trainer(config, folder / "results", mask=ocean.mask) as trainer:
        while not trainer.done:
            ocean.step(trainer.tendency(ocean.state()))
    with qmcl_mpi.Closure(folder / "results" / "model.h5", mask=ocean.mask) as closure:
        closed = _sections(acc.Ocean(has_eddy_scheme=False), acc.YEAR, closure.tendency)
    unclosed = remembered(folder / "none.json", lambda: _sections(acc.Ocean(False), acc.YEAR, lambda _: None))
    return {"drift": {"qmcl": drift(np.array(closed)), "none": drift(np.array(unclosed))}}
