"""Starting measurements on a given number of ranks, and the files that they share."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import qmcl_mpi
from qmcl_mpi.config.problem import SPLITS
from qmcl_mpi.config.schema import MODEL_SECTIONS, Config, checked
from qmcl_mpi.io.checksum import fingerprint
from qmcl_mpi.native.library import NUMPY, VARIABLE
from qmcl_mpi.parallel.communicator import Communicator

ROOT = Path(__file__).resolve().parents[1]
FIRST_ORDER = {"grid.scheme": "llf", "grid.fine_scheme": "llf"}


def config(name: str, changes: dict[str, Any] | None = None) -> Config:
    return qmcl_mpi.load_config(ROOT / "configs" / f"{name}.toml", changes)


def automatic(settings: Config) -> Config:
    """The same problem, with closure.method = "auto" in the place of all hand-set keys."""
    kept = {name: section for name, section in settings.stored().items() if name not in MODEL_SECTIONS}
    return checked(kept, {"closure.method": "auto"})


def remembered(path: Path, measure: Callable[[], Any]) -> Any:
    """A long measurement is kept in ``path``, so that an interrupted benchmark goes on. Delete it to repeat one."""
    if not path.exists():
        result = measure()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result, indent=1))
    return json.loads(path.read_text())


def side_by_side(measure: Callable[[Any], Any], names: Sequence[Any]) -> dict[Any, Any]:
    """For measurements that each `launch` one rank: as many at once as there are cores."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(zip(names, pool.map(measure, names), strict=True))


def machine() -> dict[str, Any]:
    return {"processor": platform.machine(), "cores": os.cpu_count(), "numpy": np.__version__}


def launch(
    work: Callable[..., Any],
    *arguments: Any,
    ranks: int = 1,
    threads: int = 1,
    python: Path | str = sys.executable,
    in_numpy: bool = False,
) -> Any:
    """``work(comm, *arguments)`` in fresh processes; arguments and result pass as JSON.

    ``in_numpy`` keeps our closure from the compiled evaluator, for a fair cost beside rivals that are in NumPy.
    """
    command = [
        python,
        "-m",
        "benchmarks.worker",
        work.__module__,
        work.__name__,
        json.dumps(arguments, default=str),
    ]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    variables = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    variables |= {VARIABLE: NUMPY} if in_numpy else {}
    done = subprocess.run(
        [*launcher, *command],
        cwd=ROOT,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=7200,
    )
    return json.loads(done.stdout.splitlines()[-1])


def data(out: Path, settings: Config, split: str) -> Path:
    """Trajectories, generated once. Collective."""
    from qmcl_mpi.stages.generate import generation_identity

    name = fingerprint(generation_identity(settings, settings.system.load(), split))
    return qmcl_mpi.generate(settings, out / "work" / f"{split}-{name}.h5", split=split, quiet=True)


def on_files(out: Path, settings: Config) -> Config:
    """The same problem, on trajectories that are generated once. Collective."""
    files = {f"{split}.file": str(data(out, settings, split)) for split in SPLITS}
    return settings.changed(files | {f"{split}.initial": [] for split in SPLITS})


def model(out: Path, settings: Config) -> Path:
    """A model, trained once. Collective."""
    from qmcl_mpi.stages.train import training_identity

    training = data(out, settings, "training")
    name = fingerprint(training.name, training_identity(settings, settings.system.load()))
    return qmcl_mpi.train(settings, training, out / "work" / f"model-{name}.h5", quiet=True)


def prepare(_: Communicator, out: str, name: str, changes: dict[str, Any]) -> list[str]:
    """A worker that returns the paths of a config's model and test trajectories."""
    settings = config(name, changes)
    return [str(model(Path(out), settings)), str(data(Path(out), settings, "test"))]


def timed(comm: Communicator, work: Callable[[], Any]) -> float:
    comm.barrier()
    start = time.perf_counter()
    work()
    comm.barrier()
    return time.perf_counter() - start


def gemm_rate(comm: Communicator, dtype: type, repeats: int = 3) -> float:
    """Flops per second of all ranks, each multiplying its own 2048 × 2048 matrices."""
    left, right, result = np.random.default_rng(0).random((3, 2048, 2048)).astype(dtype)
    seconds = timed(comm, lambda: [np.matmul(left, right, out=result) for _ in range(repeats)])
    return comm.size * repeats * 2 * 2048**3 / seconds


def median(values: Any) -> float:
    return float(f"{np.median(values):.4g}")


def panels(count: int = 1, width: float = 6.4, height: float = 4.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * count, height), layout="constrained")
    axes = figure.subplots(1, count)
    for axis in np.atleast_1d(axes):
        axis.grid(alpha=0.25)
    return figure, axes
