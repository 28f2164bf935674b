"""The time that `qmcl plan` gives for the paper's construction on many ranks. Nothing here is a real run."""

from pathlib import Path
from typing import Any

from qmcl_mpi.planning.needs import Allocation
from qmcl_mpi.planning.plan import plan_job
from qmcl_mpi.planning.table import seconds_on

from ..common import config

WHOLE = {"conditioning.samples": "all", "measurement.kind": "expectation", "conditioning.memory": 1.0}
RANKS = [64, 256, 1024, 4096]


def _seconds(stage: str, changes: dict[str, Any]) -> dict[int, float]:
    found = {}
    for ranks in RANKS:
        _, plans = plan_job(config("swe_cluster", changes), Allocation(ranks, on_node=64, memory=2**31))
        (plan,) = (plan for plan in plans if plan.stage == stage)
        found[ranks] = round(seconds_on(plan.loads, ranks), 1)
    return found


def measure(_: Path) -> dict[str, Any]:
    return {
        "train swe_cluster": _seconds("train", {}),
        "forecast with all 30M samples, 600 steps": _seconds("predict", WHOLE),
    }
