"""The online stage at the paper's size, as a share of the GEMM rate."""

from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.parallel.communicator import Communicator

from ..common import config, gemm_rate, launch, median, panels, prepare, timed
from ..stepping import ClosedRun, fields


def cycles(comm: Communicator, model: str, truth: str) -> dict[str, float]:
    """Whole conditioning cycles, each between two GEMM timings, so that a noisy machine slows both alike."""
    run = ClosedRun(comm, model, fields(truth, config("swe_paper"))[:, :, 0])
    work, every = run.work, run.work.spec.conditioning.every
    # Per cell: the transfer operator and one triangle of each observable every step; one conditioning.
    flops = sum(
        every * (2 + work.stencil.observables) * size**2 + samples * (4 * size + 2 * work.stencil.size)
        for samples, size in zip(work.samples, work.functions, strict=True)
    ) * work.columns(1)
    run.advance(1)
    rates, gemm = [], [gemm_rate(comm, np.float32)]
    for _ in range(7):
        rates.append(flops / timed(comm, lambda: run.advance(every)))
        gemm.append(gemm_rate(comm, np.float32))
    share = 2 * np.array(rates) / np.add(gemm[1:], gemm[:-1])
    return {"gflops": median(rates) / 1e9, "gemm_gflops": median(gemm) / 1e9, "share_of_gemm": median(share)}


def measure(out: Path) -> dict[str, Any]:
    files = launch(prepare, out, "swe_paper", {}, ranks=2)
    ways = {"1 rank": (1, 1), "1 rank, 2 threads": (1, 2), "2 ranks": (2, 1)}
    result = {name: launch(cycles, *files, ranks=ranks, threads=threads) for name, (ranks, threads) in ways.items()}
    figure, axis = panels(height=3.0)
    for offset, key, label in ((-0.2, "gemm_gflops", "GEMM"), (0.2, "gflops", "online stage")):
        axis.barh(np.arange(3) + offset, [row[key] for row in result.values()], 0.4, label=label)
    axis.set(yticks=range(3), yticklabels=list(ways), xlabel="single-precision GFLOP/s")
    axis.legend()
    figure.savefig(out / "online.png")
    return result
