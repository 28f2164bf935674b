"""Time and memory against the training size and the number of ranks.

The model keeps every sample, so that it is large in forecasting too.
"""

import tempfile
from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.paper.eigensolvers import start_slepc
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.machine import peak_memory
from qmcl_mpi.planning.needs import Allocation
from qmcl_mpi.planning.plan import plan_job

from ..common import config, data, launch, median, panels, timed

WHOLE = {
    "conditioning.samples": "all",
    "measurement.kind": "expectation",
    "basis.rank": 256,
    "basis.size": 128,
}
WHOLE |= {"test.initial": [0.25, 0.75], "forecast.steps": 1, "forecast.precision": "single"}
LENGTHS = {"100k": 33, "1M": 326}
REPEATS = 3


def generate(_: Communicator, out: str, samples: int) -> list[str]:
    settings = config("swe_large", WHOLE | {"training.samples": samples})
    return [str(data(Path(out), settings, split)) for split in ("training", "test")]


def stage(comm: Communicator, name: str, samples: int, source: str, truth: str, target: str) -> dict[str, float]:
    settings = config("swe_large", WHOLE | {"training.samples": samples})
    start_slepc(comm)
    idle = peak_memory()
    if name == "train":
        seconds = timed(comm, lambda: qmcl_mpi.train(settings, source, target, quiet=True))
    else:
        seconds = timed(comm, lambda: qmcl_mpi.predict(source, truth, target, quiet=True))
    memory = float(comm.max(peak_memory() - idle))
    _, plans = plan_job(settings, Allocation(comm.size, comm.size, memory=1e15))
    (plan,) = (plan for plan in plans if plan.stage == name)
    return {"seconds": seconds, "mib": memory / 2**20, "planned_mib": plan.memory / 2**20}


def measure(out: Path) -> dict[str, Any]:
    files = {size: launch(generate, out, samples, ranks=2) for size, samples in LENGTHS.items()}
    runs: dict[str, list[dict[str, float]]] = {}
    # The cases take turns, so that a slow spell of the machine does not fall on one of them.
    for size, ranks in [("100k", 2), ("1M", 1), ("1M", 2)] * REPEATS + [("1M", 4)]:
        with tempfile.TemporaryDirectory(dir=out) as folder:
            (training, truth), model = files[size], f"{folder}/model.h5"
            for name, source, target in (("train", training, model), ("predict", model, f"{folder}/p.h5")):
                row = launch(stage, name, LENGTHS[size], source, truth, target, ranks=ranks)
                runs.setdefault(f"{name} {size} on {ranks}", []).append(row)
    table = {case: {key: median([row[key] for row in rows]) for key in rows[0]} for case, rows in runs.items()}

    def ratio(key: str, first: str, second: str) -> float:
        return median([a[key] / b[key] for a, b in zip(runs[first], runs[second], strict=False)])

    figure, axes = panels(2, width=4.6, height=3.4)
    ratios = {}
    for name, axis in zip(("train", "predict"), axes, strict=True):
        ratios[name] = {
            "time_100k_to_1M": ratio("seconds", f"{name} 1M on 2", f"{name} 100k on 2"),
            "memory_100k_to_1M": ratio("mib", f"{name} 1M on 2", f"{name} 100k on 2"),
            "memory_1_over_4_ranks": ratio("mib", f"{name} 1M on 1", f"{name} 1M on 4"),
            "speed_up_on_2_ranks": ratio("seconds", f"{name} 1M on 1", f"{name} 1M on 2"),
        }
        for key, style, label in (("mib", "o-", "measured"), ("planned_mib", "x--", "qmcl plan")):
            axis.plot([1, 2, 4], [table[f"{name} 1M on {ranks}"][key] for ranks in (1, 2, 4)], style, label=label)
        axis.set(
            title=f"{name}, a million samples",
            xlabel="ranks",
            xticks=[1, 2, 4],
            ylabel="MiB per rank",
            ylim=0,
        )
        axis.legend()
    figure.savefig(out / "scaling.png")
    return {"runs": table, "ratios": ratios}
