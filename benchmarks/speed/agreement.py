"""The compiled evaluator against NumPy in double precision, for each shipped config that it covers, at full size."""

from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.evaluators.online import OnlineClosure
from qmcl_mpi.model.shards import ModelPart
from qmcl_mpi.native.library import NUMPY, chosen_path
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_model

from ..accuracy.memory import CASES, seeded
from ..common import ROOT, config, data, launch, model
from ..stepping import fields

STEPS = 30
LEFT_OUT = ("swe_paper", "swe_cluster", "swe_cluster_auto")  # the first is sharded, and the others need a cluster


def trained(_: Communicator, folder: str, name: str) -> list[str]:
    """Closures with memory take long, so these are ones that the benchmark of memory also trains."""
    out = Path(folder)
    settings = seeded(out, name, 1) if name in CASES else config(name)
    return [str(model(out, settings)), str(data(out, config(name, {"forecast.steps": STEPS}), "test"))]


def largest_gap(comm: Communicator, path: str, truth: str) -> float:
    """Over true states and all results, as a share of each result's largest value."""
    opened = open_model(comm, Path(path), {"forecast.precision": "double"})
    own, states = opened.model, fields(truth, opened.config)[:, :2]
    part = ModelPart(own, opened.config.forecast, states.shape[1])
    halo = own.domain.halo(comm, [own.domain.grid.whole], own.spec.reach)
    reference, compiled = (OnlineClosure(part, halo, path=evaluator) for evaluator in (NUMPY, chosen_path()))
    assert compiled.path != NUMPY
    gaps = []
    for state in np.moveaxis(states, 2, 0)[:STEPS]:
        expected, found = reference.evaluate(state).arrays(), compiled.evaluate(state).arrays()
        scales = {name: 1.0 if name == "distrust" else abs(values).max() for name, values in expected.items()}
        gaps += [abs(found[name] - expected[name]).max() / scale for name, scale in scales.items()]
    return float(f"{np.max(gaps):.2g}")


def measure(out: Path) -> dict[str, Any]:
    names = [path.stem for path in sorted((ROOT / "configs").glob("*.toml")) if path.stem not in LEFT_OUT]
    return {name: launch(largest_gap, *launch(trained, out, name, ranks=2)) for name in names}
