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
from .launcher import check_launcher
from .machine import limit_blas_threads
from .team import Team, mpi

_teams: list[tuple[Any, Team]] = []
_stand_ins: list[Any] = []  # communicators that count as all ranks


def _prepare() -> None:
    # Debian's h5py takes its serial build unless mpirun started it, so also under srun.
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    # HDF5 uses no shared file pointer, and Open MPI's leave locks behind when a job is killed.
    os.environ.setdefault("OMPI_MCA_sharedfp", "^sm,lockedfile")
    # A lone process needs no Open MPI daemon.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")


@functools.cache
def world() -> Team:
    """Start MPI and return all ranks. Collective on first use."""
    _prepare()
    try:
        comm = mpi().COMM_WORLD
    except (ImportError, RuntimeError, OSError) as error:
        raise out_of_memory(error) or QmclError(
            f"MPI cannot start: {error}. Load your MPI module, or install one with `pip install mpich`"
        ) from None
    check_launcher(comm.Get_size())
    team = Team(comm.Dup())
    limit_blas_threads(team)
    _last_resort()
    if team.size > 1:
        sys.excepthook = _abort_on_exception
    return team


def team_for(comm: Any = None) -> Team:
    """A team on a private copy of the caller's communicator, or on all ranks. Collective."""
    if comm is None:
        return team_for(_stand_ins[-1]) if _stand_ins else world()
    _prepare()
    if not isinstance(comm, mpi().Intracomm):
        raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    for known, team in _teams:
        if known is comm:
            return team
    _teams.append((comm, Team(comm.Dup())))
    return _teams[-1][1]


@contextmanager
def in_place_of_world(group: Team) -> Iterator[Any]:
    """Give a copy of a group's communicator to users' code, where "all ranks" then means these. Collective."""
    _stand_ins.append(group.comm.Dup())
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


def meet_after_user_code(group: Team, failure: str | None, patience: float = 10.0) -> None:
    """Collective. A rank whose code failed ends the job if the others do not come: they may be waiting for it."""
    if group.size > 1 and not _completes(group.comm.Ibarrier(), math.inf if failure is None else patience):
        print(f"qmcl: error: {failure}, on only some of its ranks", file=sys.stderr)
        abort(1)


def report_failure(message: str, status: int, patience: float = 5.0) -> int:
    """Print an expected failure once. If the other ranks did not meet it too, end them."""
    team = world()
    # Later ranks wait longer, so that the first one to give up is the only one that speaks.
    if team.size > 1 and not _completes(_last_resort().Ibarrier(), patience + 2.0 * min(team.rank, 5)):
        print(f"{message} (rank {team.rank})", file=sys.stderr)
        abort(status)
    if team.is_root:
        print(message, file=sys.stderr, flush=True)
    return status


def library_version() -> str:
    return str(mpi().Get_library_version()).strip("\0 \n").splitlines()[0].split(",")[0].expandtabs(1)
