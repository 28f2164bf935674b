"""Trying each part of the stack for real, with the mend for what fails."""

import os
import shutil
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from ..errors import QmclError
from ..io.reader import Source
from ..io.writer import Output, Schema, Variable, has_mpi_io, library_versions, writing
from ..native.library import MEND, VARIABLE, absence, chosen_path, describe_path
from ..paper.eigensolvers import RowMatrix, leading_eigenpairs, start_slepc
from ..parallel.communicator import Communicator
from ..parallel.machine import THREAD_VARIABLES, allowed_cores, core_share, node_memory
from ..parallel.partition import share
from ..parallel.startup import library_version
from ..parallel.window import shared_space
from ..runtime.job import Job

Finding = tuple[str, str, str]  # "ok", "note" or "FAULT"; what was found; the mend


def _reduction(comm: Communicator) -> Finding:
    nodes = int(comm.sum(int(comm.node.is_root)))
    if int(comm.sum(comm.rank + 1)) != comm.size * (comm.size + 1) // 2:
        return ("FAULT", "a sum over the ranks came out wrong", "rebuild mpi4py against the MPI that you launch with")
    text = f"sum over {comm.size} rank(s) on {nodes} node(s), with {library_version()}"
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        text += "\n          Ctrl-C may leave this mpirun no time for a checkpoint; stop it with `kill -USR1`"
    return "ok", text, ""


def _threads(comm: Communicator) -> Finding:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    threads, cores = max((pool["num_threads"] for pool in pools), default=1), core_share(comm)
    crowded = comm.max(int(comm.node.size > len(set().union(*map(set, comm.node.gather(allowed_cores()))))))
    own = f"\n          rank {comm.rank} on {socket.gethostname()}: cores {allowed_cores()}, {threads} thread(s)"
    names = ", ".join(sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools})) or "unknown library"
    text = names + "".join(comm.gather(own)[:8])
    if comm.max(int(threads > cores)):
        chosen = [name for name in THREAD_VARIABLES if os.environ.get(name)]
        return ("note", f"more threads than cores; {text}", f"unset {', '.join(chosen) or 'the thread variables'}")
    if crowded:
        return "note", f"more ranks than cores; {text}", "start fewer ranks, or ask for more cores"
    if not pools:
        return "note", text, "install OpenBLAS or MKL: the reference BLAS is many times slower"
    return "ok", text, ""


def _evaluator(comm: Communicator) -> Finding:
    with comm.agreement():
        own = chosen_path()
    text = "; ".join(describe_path(path) for path in sorted(set(comm.gather(own))))
    if reasons := [reason for reason in comm.gather(absence()) if reason]:
        return "note", f"{text}, since the compiled evaluator is missing ({reasons[0]})", MEND
    return "ok", text, ""


def _memory(comm: Communicator) -> Finding:
    text = f"{node_memory() / comm.node.size / 2**30:.1f} GiB per rank, {shared_space() / 2**30:.1f} GiB shared"
    if comm.max(int(shared_space() < 2**29)):
        return ("note", text, "enlarge /dev/shm (docker --shm-size), or each rank copies its shard of the model")
    return "ok", text, ""


def _write(comm: Communicator, folder: Path) -> Finding:
    def make() -> Path:
        with writing(folder):
            return Path(tempfile.mkdtemp(prefix=".qmcl-doctor-", dir=folder))

    path = comm.on_root(make) / "probe.h5"
    try:
        output = Output(comm, path).create(Schema("probe", {"rank": comm.size}, {"value": Variable(("rank",), "rank")}))
        output.write([("value", slice(comm.rank, comm.rank + 1), np.array([comm.rank + 1.0]))])
        output.publish()
        with comm.agreement(), Source(path) as source:
            if not np.array_equal(source.read("value"), np.arange(1.0, comm.size + 1)):
                raise QmclError("the file does not hold what the ranks wrote")
    finally:
        if comm.is_root:
            shutil.rmtree(path.parent, ignore_errors=True)
    if has_mpi_io():
        return "ok", f"{comm.size} rank(s) wrote one file in {folder}; h5py has MPI-IO", ""
    mend = "install python3-h5py-mpi (apt) or 'h5py=*=mpi_*' (conda-forge), or build h5py with HDF5_MPI=ON"
    return "note", "h5py lacks MPI, so ranks write in turns", mend


def _eigensolver(comm: Communicator) -> Finding:
    if comm.max(int(start_slepc(comm) is None)):
        mend = "install python3-slepc4py (apt) or slepc4py (conda-forge, Spack); set PETSC_DIR and SLEPC_DIR if asked"
        return "note", "not installed, so LAPACK solves the eigenproblems", mend
    size = 64
    chain = 0.5 * (np.eye(size, k=1) + np.eye(size, k=-1))
    values, _ = leading_eigenpairs(comm, RowMatrix(chain[share(size, comm.size, comm.rank)]), 3, "slepc")
    error = abs(values - np.cos(np.pi * np.arange(1, 4) / (size + 1))).max()
    if not error < 1e-10:
        raise QmclError(f"eigenvalues are off by {error:.1e}")
    return "ok", f"three eigenvalues within {max(error, 1e-16):.0e} of the known ones", ""


def examine(job: Job, folder: Path) -> None:
    """Collective. What only slows a job is a note; a fault raises."""
    comm, faults = job.comm, []
    checks: list[tuple[str, Callable[[], Finding], str]] = [
        ("MPI", lambda: _reduction(comm), ""),
        ("BLAS", lambda: _threads(comm), ""),
        ("evaluator", lambda: _evaluator(comm), f"unset {VARIABLE}"),
        ("memory", lambda: _memory(comm), ""),
        ("HDF5", lambda: _write(comm, folder), "pass --folder with a writable folder that all nodes share"),
        ("SLEPc", lambda: _eigensolver(comm), "build PETSc against this MPI, or set basis.solver = 'lapack'"),
    ]
    for name, check, remedy in checks:
        try:
            verdict, text, mend = check()
        except QmclError as error:
            verdict, text, mend = "FAULT", str(error), remedy
        job.say(f"{verdict:6}{name}: {text}" + (f"\n      mend: {mend}" if mend else ""))
        if verdict == "FAULT":
            faults.append(name)
    job.say("versions: " + ", ".join(f"{name} {version}" for name, version in library_versions().items()))
    if faults:
        raise QmclError(f"faults in: {', '.join(faults)}")
