"""Starting MPI safely, and ending every rank when one fails."""

import functools
import math
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, NoReturn

from ..errors import InputError, QmclError, out_of_memory
from .communicator import Communicator, mpi
from .launcher import check_launcher
from .machine import limit_blas_threads

_known: list[tuple[Any, Communicator]] = []
_stand_ins: list[Any] = []  # communicators that count as all ranks


def _prepare() -> None:
    # Debian's h5py takes its serial build unless mpirun started it, so also under srun.
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    # HDF5 uses no shared file pointer, and Open MPI's leave locks behind when a job is killed.
    os.environ.setdefault("OMPI_MCA_sharedfp", "^sm,lockedfile")
    # A lone process needs no Open MPI daemon.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")


@functools.cache
def world() -> Communicator:
    """Start MPI and return all ranks. Collective on first use."""
    _prepare()
    try:
        mpi_comm = mpi().COMM_WORLD
    except (ImportError, RuntimeError, OSError) as error:
        raise out_of_memory(error) or QmclError(
            f"MPI cannot start: {error}. Load your MPI module, or install one with `pip install mpich`"
        ) from None
    check_launcher(mpi_comm.Get_size())
    comm = Communicator(mpi_comm.Dup())
    limit_blas_threads(comm)
    _last_resort()
    if comm.size > 1:
        sys.excepthook = _abort_on_exception
    return comm


def communicator_for(mpi_comm: Any = None) -> Communicator:
    """On a private copy of the caller's communicator, or on all ranks. Collective."""
    if mpi_comm is None:
        return communicator_for(_stand_ins[-1]) if _stand_ins else world()
    _prepare()
    if not isinstance(mpi_comm, mpi().Intracomm):
        raise InputError(f"comm must be an mpi4py communicator, not {type(mpi_comm).__name__}")
    for known, comm in _known:
        if known is mpi_comm:
            return comm
    _known.append((mpi_comm, Communicator(mpi_comm.Dup())))
    return _known[-1][1]


def from_fortran(handle: int) -> Any:
    """The mpi4py communicator for a Fortran handle, inside a program that starts and ends MPI itself."""
    import mpi4py

    mpi4py.rc.initialize = False
    mpi4py.rc.errors = "default"  # or else mpi4py would replace the error handler of the program's MPI_COMM_WORLD
    if not mpi().Is_initialized():
        raise InputError("MPI has not started: call MPI_Init first, and build the solver with the MPI that mpi4py uses")
    comm = mpi().Comm.f2py(handle)
    if not comm:
        raise InputError("the communicator is MPI_COMM_NULL; only the ranks of the solver may take part")
    return mpi().Intracomm(comm)


@contextmanager
def in_place_of_world(group: Communicator) -> Iterator[Any]:
    """Give a copy of a group's communicator to users' code, where "all ranks" then means these. Collective."""
    _stand_ins.append(group.mpi_comm.Dup())
    try:
        yield _stand_ins[-1]
    finally:
        _stand_ins.pop()


@functools.cache
def _last_resort() -> Any:
    """A communicator that no unfinished operation can be using."""
    return mpi().COMM_WORLD.Dup()


def abort(status: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    mpi().COMM_WORLD.Abort(status)
    os._exit(status)


def _abort_on_exception(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    traceback.print_exception(kind, error, trace)
    abort(1)


def _completes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def meet_after_user_code(group: Communicator, failure: str | None, patience: float = 10.0) -> None:
    """Collective. A rank whose code failed ends the job if the others do not come: they may be waiting for it."""
    if group.size > 1 and not _completes(group.mpi_comm.Ibarrier(), math.inf if failure is None else patience):
        print(f"qmcl: error: {failure}, on only some of its ranks", file=sys.stderr)
        abort(1)


def report_failure(message: str, status: int, patience: float = 5.0) -> int:
    """Print an expected failure once. If the other ranks did not meet it too, end them."""
    comm = world()
    # Later ranks wait longer, so that the first one to give up is the only one that speaks.
    if comm.size > 1 and not _completes(_last_resort().Ibarrier(), patience + 2.0 * min(comm.rank, 5)):
        print(f"{message} (rank {comm.rank})", file=sys.stderr)
        abort(status)
    if comm.is_root:
        print(message, file=sys.stderr, flush=True)
    return status


def library_version() -> str:
    return str(mpi().Get_library_version()).strip("\0 \n").splitlines()[0].split(",")[0].expandtabs(1)
