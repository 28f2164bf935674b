"""Shallow water over unseen bottoms, with an inflow and an island: the closed run against every untrained scheme."""

from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.domain.domain import OWN_SCHEME
from qmcl_mpi.io.trajectories import Trajectories
from qmcl_mpi.io.trajectory_file import TrajectoryFile
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.solvers.reconstruction import RECONSTRUCTIONS
from qmcl_mpi.stages.other_grids import OtherGrids

from ..common import launch, remembered
from .gallery import settings_of


def compared(comm: Communicator, folder: str) -> dict[str, Any]:
    settings = settings_of("channel")
    metrics, system = qmcl_mpi.run(settings, folder, quiet=True), settings.system.load()
    domain, job = settings.domain(system), Job(comm, overwrite=False, quiet=True)
    with TrajectoryFile(Path(folder) / "truth.h5") as source:
        truth = Trajectories(source, domain, domain.fields)
        untrained = {
            scheme: OtherGrids(job, system, system, scheme, truth, None, steps_suit=domain.scheme).run(1).error
            for scheme in (OWN_SCHEME, *RECONSTRUCTIONS)
        }
    closed = metrics["errors"]["qmcl"]["mean"]
    return {
        "closed": closed,
        "untrained": untrained,
        "over_the_best": closed / min(untrained.values()),
        "chosen": metrics["training"]["chosen"],
        **{key: metrics[key] for key in ("truth_error", "equal_cost", "seconds")},
    }


def measure(out: Path) -> dict[str, Any]:
    return dict(remembered(out / "channel" / "result.json", lambda: launch(compared, out / "channel")))
