"""The cost model against the ledger of real runs, and then its forecast for many ranks."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.config.schema import Config
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.cost import Cost, Rates
from qmcl_mpi.parallel.ledger import ledger
from qmcl_mpi.planning.plan import expected_workload
from qmcl_mpi.planning.sizing import ForecastPlan, TrainingPlan, plan_forecast, plan_training

from ..common import config, data, launch, panels

# The ledger cannot see SLEPc's own messages, so the check runs LAPACK in its place.
CHECKED = {"basis.solver": "lapack", "basis.rank": 128, "test.initial": [0.25, 0.75], "forecast.steps": 1}
WHOLE = {"conditioning.samples": "all", "measurement.kind": "expectation", "conditioning.memory": 1.0}
RANKS = [64 * 2**i for i in range(7)]


def _plans(settings: Config, ranks: int) -> tuple[TrainingPlan, ForecastPlan]:
    domain, lengths = settings.domain(settings.system.load()), settings.lengths("training")
    work = expected_workload(settings, settings.system.load(), domain, lengths, len(settings.test.initial))
    return plan_training(settings, domain, lengths, ranks, 2**31, Rates()), plan_forecast(work, ranks, 2**31, Rates())


def counted(comm: Communicator, out: str, changes: dict[str, Any], folder: str) -> dict[str, Any]:
    settings = config("swe_fast", CHECKED | changes)
    training, truth = (data(Path(out), settings, split) for split in ("training", "test"))
    ledger.clear()
    model = qmcl_mpi.train(settings, training, f"{folder}/model.h5", quiet=True)
    counts = [ledger.copy()]
    for steps in (2, 6):
        ledger.clear()
        qmcl_mpi.predict(model, truth, f"{folder}/{steps}.h5", steps=steps, quiet=True)
        counts.append(ledger.copy())
    step = Counter({key: (counts[2][key] - counts[1][key]) / 4 for key in counts[2]})

    def side_by_side(cost: Cost, real: Counter) -> dict[str, list[float]]:
        return {key: [round(value), real[key]] for key, value in vars(cost).items() if value or real[key]}

    train, forecast = _plans(settings, comm.size)
    return {"train": side_by_side(train.cost, counts[0]), "step": side_by_side(forecast.cost, step)}


def measure(out: Path) -> dict[str, Any]:
    checks, modelled = {}, {}
    for name, changes in (("reduced set", {}), ("all samples", WHOLE)):
        for ranks in (2, 4, 8):
            with tempfile.TemporaryDirectory(dir=out) as folder:
                checks[f"{name} on {ranks}"] = launch(counted, out, changes, folder, ranks=ranks, in_numpy=True)
    cases = {"train swe_cluster": (0, {}), "forecast with all 30M samples, 600 steps": (1, WHOLE)}
    figure, axis = panels()
    for name, (stage, changes) in cases.items():
        seconds = [_plans(config("swe_cluster", changes), ranks)[stage].seconds for ranks in RANKS]
        modelled[name] = {ranks: round(value, 1) for ranks, value in zip(RANKS, seconds, strict=True)}
        (line,) = axis.loglog(RANKS, seconds, "o-", label=name)
        axis.loglog(RANKS, [seconds[0] * 64 / ranks for ranks in RANKS], ":", color=line.get_color())
    axis.set(title="A model, not a measurement (dotted: ideal)", xlabel="ranks", ylabel="seconds")
    axis.set_xticks(RANKS, RANKS)
    axis.set_xticks([], minor=True)
    axis.legend()
    figure.savefig(out / "cluster.png")
    return {"modelled_and_counted": checks, "modelled_seconds": modelled, "assumed": vars(Rates())}
