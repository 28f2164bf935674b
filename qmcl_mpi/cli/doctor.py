"""Trying each part of the stack for real, with the mend for what fails."""

import os
import shutil
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from ..basis.eigensolvers import RowMatrix, leading_eigenpairs, start_slepc
from ..errors import QmclError
from ..native.library import MEND, VARIABLE, absence, chosen_path, describe_path
from ..parallel.machine import THREAD_VARIABLES, allowed_cores, core_share, node_memory
from ..parallel.partition import share
from ..parallel.startup import library_version
from ..parallel.team import Team
from ..parallel.window import shared_space
from ..runtime.job import Job
from ..storage.reader import Source
from ..storage.writer import Output, Schema, Variable, has_mpi_io, library_versions, writing

Finding = tuple[str, str, str]  # "ok", "note" or "FAULT"; what was found; the mend


def _reduction(team: Team) -> Finding:
    nodes = int(team.sum(int(team.node.is_root)))
    if int(team.sum(team.rank + 1)) != team.size * (team.size + 1) // 2:
        return (
            "FAULT",
            "a sum over the ranks came out wrong",
            "rebuild mpi4py against the MPI that you launch with",
        )
    text = f"sum over {team.size} rank(s) on {nodes} node(s), with {library_version()}"
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        text += "\n          Ctrl-C may leave this mpirun no time for a checkpoint; stop it with `kill -USR1`"
    return "ok", text, ""


def _threads(team: Team) -> Finding:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    threads, cores = max((pool["num_threads"] for pool in pools), default=1), core_share(team)
    crowded = team.max(int(team.node.size > len(set().union(*map(set, team.node.gather(allowed_cores()))))))
    own = f"\n          rank {team.rank} on {socket.gethostname()}: cores {allowed_cores()}, {threads} thread(s)"
    names = ", ".join(sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools})) or "unknown library"
    text = names + "".join(team.gather(own)[:8])
    if team.max(int(threads > cores)):
        chosen = [name for name in THREAD_VARIABLES if os.environ.get(name)]
        return (
            "note",
            f"more threads than cores; {text}",
            f"unset {', '.join(chosen) or 'the thread variables'}",
        )
    if crowded:
        return "note", f"more ranks than cores; {text}", "start fewer ranks, or ask for more cores"
    if not pools:
        return "note", text, "install OpenBLAS or MKL: the reference BLAS is many times slower"
    return "ok", text, ""


def _evaluator(team: Team) -> Finding:
    with team.agreement():
        own = chosen_path()
    text = "; ".join(describe_path(path) for path in sorted(set(team.gather(own))))
    if reasons := [reason for reason in team.gather(absence()) if reason]:
        return "note", f"{text}, since the compiled evaluator is missing ({reasons[0]})", MEND
    return "ok", text, ""


def _memory(team: Team) -> Finding:
    text = f"{node_memory() / team.node.size / 2**30:.1f} GiB per rank, {shared_space() / 2**30:.1f} GiB shared"
    if team.max(int(shared_space() < 2**29)):
        return (
            "note",
            text,
            "enlarge /dev/shm (docker --shm-size), or each rank copies its shard of the model",
        )
    return "ok", text, ""


def _write(team: Team, folder: Path) -> Finding:
    def make() -> Path:
        with writing(folder):
            return Path(tempfile.mkdtemp(prefix=".qmcl-doctor-", dir=folder))

    path = team.on_root(make) / "probe.h5"
    try:
        output = Output(team, path).create(Schema("probe", {"rank": team.size}, {"value": Variable(("rank",), "rank")}))
        output.write([("value", slice(team.rank, team.rank + 1), np.array([team.rank + 1.0]))])
        output.publish()
        with team.agreement(), Source(path) as source:
            if not np.array_equal(source.read("value"), np.arange(1.0, team.size + 1)):
                raise QmclError("the file does not hold what the ranks wrote")
    finally:
        if team.is_root:
            shutil.rmtree(path.parent, ignore_errors=True)
    if has_mpi_io():
        return "ok", f"{team.size} rank(s) wrote one file in {folder}; h5py has MPI-IO", ""
    mend = "install python3-h5py-mpi (apt) or 'h5py=*=mpi_*' (conda-forge), or build h5py with HDF5_MPI=ON"
    return "note", "h5py lacks MPI, so ranks write in turns", mend


def _eigensolver(team: Team) -> Finding:
    if team.max(int(start_slepc(team) is None)):
        mend = "install python3-slepc4py (apt) or slepc4py (conda-forge, Spack); set PETSC_DIR and SLEPC_DIR if asked"
        return "note", "not installed, so LAPACK solves the eigenproblems", mend
    size = 64
    chain = 0.5 * (np.eye(size, k=1) + np.eye(size, k=-1))
    values, _ = leading_eigenpairs(team, RowMatrix(chain[share(size, team.size, team.rank)]), 3, "slepc")
    error = abs(values - np.cos(np.pi * np.arange(1, 4) / (size + 1))).max()
    if not error < 1e-10:
        raise QmclError(f"eigenvalues are off by {error:.1e}")
    return "ok", f"three eigenvalues within {max(error, 1e-16):.0e} of the known ones", ""


def examine(job: Job, folder: Path) -> None:
    """Collective. What only slows a job is a note; a fault raises."""
    team, faults = job.team, []
    checks: list[tuple[str, Callable[[], Finding], str]] = [
        ("MPI", lambda: _reduction(team), ""),
        ("BLAS", lambda: _threads(team), ""),
        ("evaluator", lambda: _evaluator(team), f"unset {VARIABLE}"),
        ("memory", lambda: _memory(team), ""),
        ("HDF5", lambda: _write(team, folder), "pass --folder with a writable folder that all nodes share"),
        ("SLEPc", lambda: _eigensolver(team), "build PETSc against this MPI, or set basis.solver = 'lapack'"),
    ]
    for name, check, remedy in checks:
        try:
            verdict, text, mend = check()
        except QmclError as error:
            verdict, text, mend = "FAULT", str(error), remedy
        job.say(f"{verdict:6}{name}: {text}" + (f"\n      mend: {mend}" if mend else ""))
        faults += [name] * (verdict == "FAULT")
    job.say("versions: " + ", ".join(f"{name} {version}" for name, version in library_versions().items()))
    if faults:
        raise QmclError(f"faults in: {', '.join(faults)}")
