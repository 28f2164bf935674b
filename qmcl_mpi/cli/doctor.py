"""Trying each part of the stack for real, with the mend for what fails."""

import os
import socket
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_info

from ..errors import QmclError
from ..io.reader import Source
from ..io.writer import Output, Schema, Variable, has_mpi_io, library_versions, writing
from ..native.library import MEND, VARIABLE, absence, chosen_path, describe_path
from ..paper.eigensolvers import RowMatrix, leading_eigenpairs, start_slepc
from ..parallel.communicator import Communicator
from ..parallel.machine import THREAD_VARIABLES, allowed_cores, blas_threads, core_share, node_memory
from ..parallel.partition import share
from ..parallel.startup import library_version
from ..parallel.window import shared_space
from ..runtime.job import Job

Finding = tuple[str, str]  # what was found; and the mend, if that slows a job


def _reduction(comm: Communicator) -> Finding:
    if comm.sum(comm.rank) != sum(range(comm.size)):
        raise QmclError("a sum over the ranks came out wrong")
    text = f"sum over {comm.size} rank(s) on {sum(comm.gather(comm.node.is_root))} node(s), with {library_version()}"
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        text += "\n          Ctrl-C may leave this mpirun no time for a checkpoint; stop it with `kill -USR1`"
    return text, ""


def _threads(comm: Communicator) -> Finding:
    names = {f"{pool['internal_api']} {pool['version']}" for pool in threadpool_info() if pool["user_api"] == "blas"}
    own = f"rank {comm.rank} on {socket.gethostname()}: cores {allowed_cores()}, {blas_threads()} thread(s)"
    text = "\n          ".join([", ".join(sorted(names)) or "unknown library", *comm.gather(own)[:8]])
    if any(comm.gather(blas_threads() > core_share(comm))):
        chosen = ", ".join(filter(os.environ.get, THREAD_VARIABLES))
        return f"more threads than cores; {text}", f"unset {chosen or 'the thread variables'}"
    if any(comm.gather(comm.node.size > len(set().union(*comm.node.gather(allowed_cores()))))):
        return f"more ranks than cores; {text}", "start fewer ranks, or ask for more cores"
    return text, "" if names else "install OpenBLAS or MKL: the reference BLAS is many times slower"


def _evaluator(comm: Communicator) -> Finding:
    with comm.agreement():
        own = describe_path(chosen_path())
    text = "; ".join(sorted(set(comm.gather(own))))
    for reason in filter(None, comm.gather(absence())):
        return f"{text}, since the compiled evaluator is missing ({reason})", MEND
    return text, ""


def _memory(comm: Communicator) -> Finding:
    shared = min(comm.gather(shared_space())) / 2**30
    text = f"{node_memory() / comm.node.size / 2**30:.1f} GiB per rank, {shared:.1f} GiB shared"
    return (
        text,
        "" if shared > 0.5 else "enlarge /dev/shm (docker --shm-size), or each rank copies its shard of the model",
    )


def _write(comm: Communicator, folder: Path) -> Finding:
    with ExitStack() as made:

        def make_folder() -> str:
            with writing(folder):
                return made.enter_context(TemporaryDirectory("", ".qmcl-doctor-", folder, ignore_cleanup_errors=True))

        path = Path(comm.on_root(make_folder), "probe.h5")
        output = Output(comm, path).create(Schema("probe", {"rank": comm.size}, {"value": Variable(("rank",), "rank")}))
        output.write([("value", comm.rank, np.array(comm.rank + 1.0))])
        output.publish()
        with comm.agreement(), Source(path) as source:
            if not np.array_equal(source.read("value") - 1, range(comm.size)):
                raise QmclError("the file does not hold what the ranks wrote")
    if has_mpi_io():
        return f"{comm.size} rank(s) wrote one file in {folder}; h5py has MPI-IO", ""
    mend = "install python3-h5py-mpi (apt) or 'h5py=*=mpi_*' (conda-forge), or build h5py with HDF5_MPI=ON"
    return "h5py lacks MPI, so ranks write in turns", mend


def _eigensolver(comm: Communicator) -> Finding:
    if any(comm.gather(start_slepc(comm) is None)):
        mend = "install python3-slepc4py (apt) or slepc4py (conda-forge, Spack); set PETSC_DIR and SLEPC_DIR if asked"
        return "not installed, so LAPACK solves the eigenproblems", mend
    known = np.linspace(1, 0, 64)
    values, _ = leading_eigenpairs(comm, RowMatrix(np.diag(known)[share(64, comm.size, comm.rank)]), 3, "slepc")
    error = abs(values - known[:3]).max()
    if not error < 1e-10:
        raise QmclError(f"eigenvalues are off by {error:.1e}")
    return "three eigenvalues agree with the known ones", ""


def examine(job: Job, folder: Path) -> None:
    """Collective. What only slows a job is a note; a fault raises."""
    faults = []
    checks: list[tuple[str, Callable[[Communicator], Finding], str]] = [
        ("MPI", _reduction, "rebuild mpi4py against the MPI that you launch with"),
        ("BLAS", _threads, ""),
        ("evaluator", _evaluator, f"unset {VARIABLE}"),
        ("memory", _memory, ""),
        ("HDF5", partial(_write, folder=folder), "pass --folder with a writable folder that all nodes share"),
        ("SLEPc", _eigensolver, "build PETSc against this MPI, or set basis.solver = 'lapack'"),
    ]
    for name, check, mend in checks:
        try:
            text, mend = check(job.comm)
            job.say(f"{'note' if mend else 'ok':6}{name}: {text}")
        except QmclError as error:
            job.say(f"FAULT {name}: {error}")
            faults.append(name)
        if mend:
            job.say(f"      mend: {mend}")
    job.say("versions: " + ", ".join(map(" ".join, library_versions().items())))
    if faults:
        raise QmclError(f"faults in: {', '.join(faults)}")
