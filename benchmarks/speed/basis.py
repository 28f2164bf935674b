"""One block of the paper's basis (9,600 × 128, rank 2048), beside other ways to get it."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.kernel_approximation import Nystroem

from qmcl_mpi.kernels.gaussian import Gaussian, Points
from qmcl_mpi.paper.bistochastic import low_rank_basis
from qmcl_mpi.paper.cholesky import pivoted_cholesky
from qmcl_mpi.paper.eigensolvers import start_slepc
from qmcl_mpi.paper.samples import Samples
from qmcl_mpi.parallel.algebra import orthogonalise
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.squares import SquareMatrices
from qmcl_mpi.runtime.inputs import open_data

from ..common import config, data, gemm_rate, launch, median, timed

RANK, KERNEL = 2048, Gaussian(0.0049 * 64)


def _points(comm: Communicator, out: str) -> Points:
    settings = config("swe_paper")
    file = open_data(settings, settings.system.load(), data(Path(out), settings, "training"))
    spec = settings.spec(file.domain)
    return Samples(comm, file, [0], spec.basis_stencil, spec.skipped).points(64)


def rates(comm: Communicator, out: str) -> dict[str, float]:
    points, rows, held = _points(comm, out), [], []
    n = points.total
    # The factor, its kernel columns, and two Gram products with one triangular product between them.
    flops = n * RANK * (RANK + 2 * 128) + 3 * n * RANK**2
    for seed in range(5):
        before = gemm_rate(comm, np.float64, 2)
        factoring = timed(comm, lambda seed=seed: held.append(pivoted_cholesky(comm, points, KERNEL, RANK, [seed])))
        between = gemm_rate(comm, np.float64, 2)
        trace_error = held[0].trace_error
        rest = timed(comm, lambda: orthogonalise(SquareMatrices(comm), held.pop().rows))
        gemm = (before + between) / 2
        rows.append((factoring, rest, flops / (factoring + rest) / gemm, factoring * gemm / 1e12, trace_error))
    names = (
        "cholesky_seconds",
        "orthogonalisation_seconds",
        "share_of_gemm",
        "cholesky_in_gemm_tflop",
        "trace_error",
    )
    return dict(zip(names, map(median, zip(*rows, strict=True)), strict=True))


def rivals(comm: Communicator, out: str) -> dict[str, Any]:
    points, held = _points(comm, out), {}
    values, weights = points.at(slice(None)), np.full(points.total, 1 / points.total)

    def factor() -> None:
        held["factor"] = pivoted_cholesky(comm, points, KERNEL, RANK, [0])

    def nystroem(count: int) -> None:
        features = Nystroem(gamma=1 / KERNEL.width, n_components=count, random_state=0).fit_transform(values)
        held["error"] = 1 - (features**2).sum() / len(values)

    def dense() -> None:
        kernel = KERNEL.block(values, KERNEL.keys(values))
        d = kernel.sum(axis=1)
        kernel *= 1 / np.sqrt(kernel @ (1 / d))
        kernel /= d[:, None]
        held["exact"] = scipy.linalg.eigh(kernel @ kernel.T, driver="evd", overwrite_a=True)[0][::-1]

    result: dict[str, Any] = {"cholesky_seconds": median([timed(comm, factor) for _ in range(3)])}
    target = result["trace_error"] = held["factor"].trace_error
    for count in range(RANK + 1024, points.total, 512):
        seconds = timed(comm, lambda count=count: nystroem(count))
        if held["error"] <= target:
            break
    result["nystroem"] = {"components": count, "trace_error": held["error"], "seconds": seconds}
    for solver in ["lapack", *(["slepc"] if start_slepc(comm) else [])]:

        def whole(solver: str = solver) -> None:
            factor()
            held["ours"] = low_rank_basis(SquareMatrices(comm), held["factor"].rows, weights, RANK, solver).values

        result[f"whole_basis_{solver}_seconds"] = timed(comm, whole)
    result["dense_scipy_seconds"] = timed(comm, dense)
    result["gap_in_12_eigenvalues"] = float(abs(held["ours"][:12] - held["exact"][:12]).max())
    return result


def measure(out: Path) -> dict[str, Any]:
    return {
        "1 rank": launch(rates, out),
        "2 ranks": launch(rates, out, ranks=2),
        "1 rank, 2 threads": launch(rivals, out, threads=2),
    }
