"""Error against training size, from swe_accurate.toml to swe_large.toml."""

from pathlib import Path
from typing import Any

from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from .common import config, launch, panels, prepare
from .stepping import ClosedRun, fields, rollout, scores


def score(comm: Communicator, model: str, test: str) -> dict[str, Any]:
    truth, summary = fields(test, config("swe_accurate")), read_summary(Path(model))
    run = ClosedRun(comm, model, truth[:, :, 0])
    facts = {key: summary[key] for key in ("samples", "seconds", "peak_memory")}
    return facts | scores(rollout(lambda _: run.advance(1), truth[:, :, 0], 600), truth)


def measure(out: Path) -> dict[str, Any]:
    labels = config("swe_large").training.initial
    cases = {
        "swe_accurate, 41 times": ("swe_accurate", {"training.samples": 41}),
        "swe_accurate": ("swe_accurate", {}),
        "6 trajectories of swe_large": (
            "swe_large",
            {"training.initial": [labels[i] for i in (0, 6, 12, 19, 25, 31)]},
        ),
        "swe_large": ("swe_large", {}),
    }
    rows = {name: launch(score, *launch(prepare, out, *case, ranks=2)) for name, case in cases.items()}
    figure, axis = panels(height=3.6)
    for steps in (600, 120):
        points = [(row["samples"], row[f"mean_{steps}"]) for row in rows.values()]
        axis.loglog(*zip(*points, strict=True), "o-", label=f"{steps} steps")
    axis.set(xlabel="training samples", ylabel="mean error on ten test trajectories")
    axis.legend()
    figure.savefig(out / "size.png")
    return rows
