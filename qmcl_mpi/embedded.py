"""The Python side of the training library for C and Fortran, native/kit/training.

That library starts Python inside each rank of a solver, and sends every call here as a `Request`. Run as a script,
this module writes the header that tells the library which Python to start.
"""

import ctypes
import itertools
import json
import os
import signal
import sys
import sysconfig
import traceback
from collections.abc import Sequence
from ctypes import POINTER, Structure, c_char_p, c_double, c_int, c_int64, c_void_p
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .base import Array
from .config.loading import load_config
from .errors import InputError, LocalError, QmclError, Stopped, out_of_memory
from .in_place.recorder import Recorder
from .in_place.trainer import Trainer
from .native.library import BoxSettings, Error
from .parallel.communicator import mpi
from .parallel.machine import limit_blas_threads
from .parallel.startup import abort, communicator_for, from_fortran

BAD_ARGUMENT = 1
TRAINING_FAILED = 9
NO_MPI = -1


class CallersArray(Structure):
    """A `qmcl_array`."""

    _fields_ = (
        ("data", POINTER(c_double)),
        ("extent", c_int64 * 3),
        ("stride", c_int64 * 3),
        ("member_stride", c_int64),
    )

    def view(self, name: str, ndim: int) -> Array:
        """The caller's own memory, as an array with ``ndim`` axes."""
        extent = self.extent[:ndim]
        strides = self.stride[:ndim]
        if not self.data or min(extent) < 1:
            raise InputError(f"{name} has no data")
        for axis in range(ndim):
            if extent[axis] > 1 and strides[axis] == 0:
                raise InputError(f"{name} has no stride on axis {axis}")
        first = np.ctypeslib.as_array(self.data, (1,))
        return np.lib.stride_tricks.as_strided(first, extent, [first.itemsize * stride for stride in strides])

    def on_box(self, name: str, shape: Sequence[int], ghosts: int | None) -> Array:
        """A `view` of a box of this ``shape``, with so many of the caller's ``ghosts``. None allows the caller none."""
        layers = ghosts or 0
        if 0 in shape:
            return np.zeros([cells + 2 * layers for cells in shape])
        index = []
        for axis, cells in enumerate(shape):
            extent = self.extent[axis]
            spare = extent - cells - 2 * layers
            if spare < 0 or spare % 2 or (spare and ghosts is None):
                needed = "" if ghosts is None else f" and on both sides equally many ghosts, at least {ghosts}"
                raise InputError(f"{name} has the extent {extent} on axis {axis}, but needs {cells} cells{needed}")
            index.append(slice(spare // 2, extent - spare // 2))
        return self.view(name, len(shape))[tuple(index)]


class Options(Structure):
    """A `qmcl_options`."""

    _fields_ = (
        ("mask", POINTER(CallersArray)),
        *((name, c_int) for name in ("member", "overwrite", "ghosts", "quiet")),
        ("team", POINTER(c_int)),
        ("faces", POINTER(CallersArray)),
        ("interval", c_double),
        ("trajectories", c_int),
    )


class Request(Structure):
    """A `qmcl_request`."""

    _fields_ = (
        *((name, c_char_p) for name in ("action", "config", "path")),
        ("box", POINTER(BoxSettings)),
        ("inputs", POINTER(CallersArray)),
        ("tendencies", POINTER(CallersArray)),
        ("time", POINTER(c_double)),
        ("handle", c_void_p),
        ("options", Options),
        *((name, c_int) for name in ("comm", "snapshots", "has_lengths", "input_count", "tendency_count")),
        ("face_count", c_int),
        ("done", c_int),
    )

    def listed(self, name: str, arrays: Any, count: int, needed: int) -> list[CallersArray]:
        """One of its lists of ``arrays``, whose ``count`` is known only if it comes from Fortran."""
        if self.has_lengths and count != needed:
            raise InputError(f"{name} must be a list of {needed} arrays, but has {count}")
        if not arrays:
            raise InputError(f"{name} must not be NULL")
        return list(arrays[:needed])


@dataclass(frozen=True)
class Served:
    """A trainer or a recorder, with its box's ``shape`` and the ``ghosts`` that it takes."""

    worker: Trainer | Recorder
    shape: list[int]
    ghosts: int


class LazyState:
    """The state (field, *box) of a request.

    The caller's arrays are checked only once the worker reads them. A fault on one rank is then agreed on like any
    other fault of a state, and costs no reduction of its own. By then ``tendencies`` has a view for each field.
    """

    def __init__(self, request: Request, served: Served) -> None:
        self._request = request
        self._served = served
        self.tendencies: list[Array] = []

    def _views(self, name: str, arrays: Any, count: int, ghosts: int | None) -> list[Array]:
        fields = self._served.worker.fields
        listed = zip(fields, self._request.listed(name, arrays, count, len(fields)), strict=True)
        return [array.on_box(f"{field} in the {name}", self._served.shape, ghosts) for field, array in listed]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        request = self._request
        if isinstance(self._served.worker, Trainer):
            self.tendencies = self._views("tendencies", request.tendencies, request.tendency_count, None)
        return np.array(self._views("inputs", request.inputs, request.input_count, self._served.ghosts), dtype)


_served: dict[int, Served] = {}
_handles = itertools.count(1)


def _create(request: Request, is_trainer: bool) -> Served:
    """Collective."""
    options = request.options
    comm = None if request.comm == NO_MPI else from_fortran(request.comm)
    team = from_fortran(options.team[0]) if options.team else None
    ranks = communicator_for(team or comm)
    limit_blas_threads(ranks)
    with ranks.agreement():
        if not (request.config and request.path and request.box):
            raise InputError("the config, the path of the results and the box must all be given")
        config = load_config(os.fsdecode(request.config))
        if config.grid is None:
            raise InputError("a running solver needs a [grid] with a time_step, and with faces or cells and a domain")
        ndim = len(config.grid.cells)
        box = request.box.contents
        shape = box.cells[:ndim]
        ghosts = options.ghosts if is_trainer else 0
        if min(*shape, ghosts) < 0:
            raise InputError(f"a box cannot have {shape} cells and {ghosts} ghost layers")
        shared = {"comm": comm, "start": box.first[:ndim], "shape": shape}
        shared |= {"member": options.member, "overwrite": bool(options.overwrite)}
        if options.mask:
            shared["mask"] = options.mask.contents.on_box("the mask", shape, ghosts).copy()
        fine_grid: dict[str, Any] = {}
        if options.faces:
            faces = request.listed("faces", options.faces, request.face_count, ndim)
            fine_grid["faces"] = [positions.view("a list of faces", 1).copy() for positions in faces]
        elif any(box.whole[:ndim]):
            fine_grid["cells"] = box.whole[:ndim]
    path = os.fsdecode(request.path)
    if not is_trainer:
        timing: dict[str, Any] = {"trajectories": options.trajectories or 1, "interval": options.interval or None}
        return Served(Recorder(config, path, request.snapshots, **timing, **fine_grid, **shared), shape, ghosts)
    trainer = Trainer(config, path, ghosts=ghosts, team=team, quiet=bool(options.quiet), **shared)
    signal.siginterrupt(signal.SIGUSR1, False)  # the warning must not break the solver's own system calls
    return Served(trainer, shape, ghosts)


def _act(request: Request) -> None:
    action = request.action.decode()
    if action in ("create_trainer", "create_recorder"):
        created = _create(request, action == "create_trainer")
        request.handle = next(_handles)
        _served[request.handle] = created
        return
    if request.handle not in _served:
        raise InputError("this trainer or recorder was never created, or has been freed")
    served = _served[request.handle]
    worker = served.worker
    state = LazyState(request, served)
    time = request.time[0] if request.time else None
    if action == "done":
        request.done = worker.done
    elif action == "free":
        del _served[request.handle]
        worker.__exit__(None, None, None)
    elif isinstance(worker, Trainer):
        tendencies = worker.tendency(state, time)
        for target, tendency in zip(state.tendencies, tendencies, strict=True):
            target[...] = tendency
    elif action == "record":
        worker.record(state, time)
    else:
        worker.next_trajectory()


def _report(failure: BaseException, error: Error) -> None:
    """Fill in the caller's ``error``; or end the job, if the other ranks may be waiting for this one."""
    has_started = "mpi4py.MPI" in sys.modules and mpi().Is_initialized()
    message = str(out_of_memory(failure) or failure)
    if not isinstance(failure, QmclError) or isinstance(failure, LocalError):
        traceback.print_exception(failure)
        if has_started and mpi().COMM_WORLD.size > 1:
            abort(1)
    error.code = TRAINING_FAILED
    if isinstance(failure, InputError):
        error.code = BAD_ARGUMENT
    elif isinstance(failure, Stopped):
        error.code = failure.status
    encoded = message.encode(errors="backslashreplace")
    room = Error.message.size - 1
    error.message = encoded[:room].decode(errors="ignore").encode()
    if len(encoded) > room and (not has_started or mpi().COMM_WORLD.rank == 0):
        print(f"qmcl: error: {message}", file=sys.stderr)


@ctypes.CFUNCTYPE(None, POINTER(Request), POINTER(Error))
def _answer(request: Any, error: Any) -> None:
    try:
        _act(request.contents)
    except BaseException as failure:  # ctypes would print it, and the solver would go on
        _report(failure, error.contents)
    sys.stdout.flush()  # this Python never ends, so nothing else would


def connect(address: int, request_bytes: int) -> None:
    """Put the function that answers requests into the library's pointer, which lies at this ``address``."""
    if request_bytes != ctypes.sizeof(Request):
        raise QmclError("the training library comes from another version of qmcl_mpi; run `qmcl export` again")
    # Importing `signal` has installed Python's handler, if the solver had none.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    c_void_p.from_address(address).value = ctypes.cast(_answer, c_void_p).value


def python_library() -> Path:
    """The shared library of this Python. Some, like conda's, have one that their settings do not name."""
    stem = f"libpython{sysconfig.get_config_var('LDVERSION')}"
    for folder in (Path(sysconfig.get_config_var("LIBDIR")), Path(sys.base_prefix, "lib")):
        for suffix in (".so.1.0", ".so", ".dylib"):
            if (folder / (stem + suffix)).exists():
                return folder / (stem + suffix)
    raise QmclError(
        f"{sys.executable} has no shared library, {stem}.so. On Debian or Ubuntu, install the package {stem}; "
        "elsewhere, take a Python that was configured with --enable-shared"
    )


def main() -> None:
    """Write the header to the path that is the script's argument."""
    try:
        paths = {"QMCL_PYTHON": sys.executable, "QMCL_PYTHON_LIBRARY": str(python_library())}
    except QmclError as error:
        sys.exit(f"qmcl: error: {error}")
    lines = [f"#define {name} {json.dumps(path, ensure_ascii=False)}\n" for name, path in paths.items()]
    Path(sys.argv[1]).write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
