"""The compiled evaluator beside the same models in ONNX Runtime and PyTorch, from padded state to closure terms.

All compute in single precision. Ours takes and gives doubles, and also works out the variance and the novelty.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.evaluators.online import OnlineClosure
from qmcl_mpi.model.shards import ModelPart
from qmcl_mpi.native.library import NUMPY, chosen_path
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.halo import GivenGhosts
from qmcl_mpi.runtime.inputs import open_model

from ..common import ROOT, config, gemm_rate, launch, median, prepare
from ..stepping import fields

TURNS, TURN_SECONDS, REST_SECONDS = 7, 0.08, 0.05
SINGLE = {"forecast.precision": "single"}
Ways = dict[str, Callable[[], Array]]


def _seconds(call: Callable[[], Array]) -> float:
    time.sleep(REST_SECONDS)  # until the last library's threads have stopped spinning
    call()
    start, calls = time.perf_counter(), 0
    while time.perf_counter() - start < TURN_SECONDS:
        call()
        calls += 1
    return (time.perf_counter() - start) / calls


def _race(comm: Communicator, ways: Ways, flops: float | None = None) -> dict[str, Any]:
    """They take turns, and every ratio is the median over the turns."""
    expected = ways[NUMPY]()
    gaps = {name: float(abs(call() - expected).max() / abs(expected).max()) for name, call in ways.items()}
    assert max(gaps.values()) < 0.01, gaps
    seconds: dict[str, list[float]] = {name: [] for name in ways}
    gemm = []
    for _turn in range(TURNS):
        gemm.append(gemm_rate(comm, np.float32, repeats=1))
        for name, call in ways.items():
            seconds[name].append(_seconds(call))
    ours = np.array(seconds["ours"])
    slower = {name: median(own / ours) for name, own in seconds.items()}
    best = {
        library: min(ratio for name, ratio in slower.items() if name.startswith(library))
        for library in ("ONNX Runtime", "PyTorch", NUMPY)
    }
    found = {"our_ms": median(1e3 * ours), "times_as_fast": best, "by_way": slower, "largest_gap": max(gaps.values())}
    return found | ({"share_of_gemm": median(flops / ours / gemm), "gemm_gflops": median(gemm) / 1e9} if flops else {})


def shallow_water(comm: Communicator, model: str, truth: str, threads: int, repeats: int) -> dict[str, Any]:
    """On the ten test trajectories, each repeated along its axis."""
    from ..rivals.in_torch import Refined, runtimes

    opened = open_model(comm, Path(model), SINGLE)
    state = np.tile(fields(truth, config("swe_auto"))[:, :, 300], repeats)
    part, reach = ModelPart(opened.model, opened.config.forecast, state.shape[1]), opened.model.spec.reach
    padded = np.pad(state, [(0, 0), (0, 0), (reach, reach)], "wrap")

    def ours(path: str) -> Callable[[], Array]:
        closure = OnlineClosure(part, GivenGhosts((slice(0, state.shape[2]),), reach), path=path)
        return lambda: closure.evaluate(padded).terms.transpose(1, 2, 0)

    with tempfile.TemporaryDirectory() as scratch:
        rivals = runtimes(Refined(part), padded.swapaxes(0, 1), threads, scratch)
        return _race(comm, {"ours": ours(chosen_path()), NUMPY: ours(NUMPY)} | rivals)


def _eddies(side: int, spread: Array) -> Array:
    """Random q, u and v of two layers, with a steep spectrum. No timing depends on the values."""
    waves = np.fft.fftfreq(side)
    spectrum = np.fft.fft2(np.random.default_rng(0).standard_normal((len(spread), side, side)))
    values = np.fft.ifft2(spectrum / (0.05 + np.hypot(waves, waves[:, None]))).real
    return values * spread[:, None, None] / values.std()


def turbulence(comm: Communicator, threads: int, side: int) -> dict[str, Any]:
    from ..rivals.in_torch import Turbulence, runtimes

    opened = open_model(comm, ROOT / "tests" / "stored" / "ocean" / "from_data.h5", SINGLE | {"forecast.hold": 1})
    model, options, reach = opened.model, opened.config.forecast, opened.model.spec.reach
    inputs = _eddies(side, model.read("spread", ())[: len(model.domain.fields)])
    padded = np.pad(inputs[:, None], [(0, 0), (0, 0), (reach, reach), (reach, reach)], "wrap")

    def ours(path: str) -> Callable[[], Array]:
        closure = OnlineClosure(ModelPart(model, options, 1), GivenGhosts((slice(0, side),) * 2, reach), path=path)
        return lambda: closure.evaluate(padded).terms[:, 0]

    ways: Ways = {"ours": ours(chosen_path()), NUMPY: ours(NUMPY)}
    with tempfile.TemporaryDirectory() as scratch:
        for how, by_shifts in (("by shifts", True), ("by convolution", False)):
            module = Turbulence(model, options.novelty_limit, by_shifts)
            ways |= {f"{k}, {how}": v for k, v in runtimes(module, padded.swapaxes(0, 1), threads, scratch).items()}
        # Only the two matrix products count, at every site whose patch reaches a cell.
        flops = model.spec.site_flops * (side + 2 * model.spec.stencil.patch_reach) ** 2
        return _race(comm, ways, flops)


def measure(out: Path) -> dict[str, Any]:
    files, result = launch(prepare, out, "swe_auto", {}, ranks=2), {"instructions": chosen_path()}
    for threads in (1, 2):
        run = partial(launch, threads=threads, python=ROOT / "tools" / "frameworks")
        result[f"shallow water, 10 × 96 cells, {threads} core(s)"] = run(shallow_water, *files, threads, 1)
        result[f"shallow water, 10 × 1,536 cells, {threads} core(s)"] = run(shallow_water, *files, threads, 16)
        result[f"turbulence, 64² cells, {threads} core(s)"] = run(turbulence, threads, 64)
    return result
