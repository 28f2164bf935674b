"""The compiled evaluator's models and closures as Python objects. Python works on a closure's arrays in place."""

import ctypes
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..base import Array
from ..errors import QmclError
from ..parallel.machine import blas_threads
from ..parallel.partition import Box, box_shape
from .library import INSTRUCTIONS, BoxSettings, Error, Sum, load


def _made_by(function: Any, *arguments: Any) -> ctypes.c_void_p:
    handle, error = ctypes.c_void_p(), Error()
    if function(*arguments, ctypes.byref(handle), ctypes.byref(error)):
        raise QmclError(f"the compiled evaluator refuses the model: {error.message.decode(errors='replace')}")
    return handle


def _array_at(address: int, shape: tuple[int, ...], dtype: type) -> Array:
    """With NumPy's own ``dtype``: those of ctypes name their byte order, and older mpi4py then refuses them."""
    memory = (ctypes.c_char * (math.prod(shape) * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memoryview(memory), dtype).reshape(shape)


class NativeModel:
    def __init__(self, weights: bytes) -> None:
        self.handle = _made_by(load().qmcl_model_parse, weights, len(weights))
        weakref.finalize(self, load().qmcl_model_free, self.handle)


class NativeClosure:
    """For the ``members`` of a batch on a box of sites, with as many threads as BLAS has.

    ``periods`` gives the cells of each periodic axis, and 0 for the others. ``add_up`` sums integers over all
    boxes, in place. src/closure.h explains ``wraps``.
    """

    def __init__(
        self,
        model: NativeModel,
        path: str,
        box: Box,
        members: Sequence[int],
        periods: Sequence[int] = (),
        add_up: Callable[[Array], object] | None = None,
        wraps: bool = False,
    ) -> None:
        failures: list[BaseException] = []

        def share_sums(values: Any, count: int, _: int) -> None:
            try:
                if add_up is not None:
                    add_up(_array_at(ctypes.addressof(values.contents), (count,), np.int64))
            except BaseException as failure:  # ctypes would print it, and go on
                failures.append(failure)

        settings = BoxSettings(
            cells=box_shape(box),
            first=tuple(part.start for part in box),
            period=tuple(periods),
            members=len(members),
            threads=blas_threads(),
            instructions=INSTRUCTIONS.index(path),
            lower_faces_only=True,
            sum=Sum(share_sums),
        )
        self._failures = failures
        self._used_by_c = model, settings  # so that they live as long as the closure
        create = load().qmcl_closure_create_wrapping if wraps else load().qmcl_closure_create
        self._handle = _made_by(create, model.handle, ctypes.byref(settings))
        weakref.finalize(self, load().qmcl_closure_free, self._handle)
        self._buffers = load().qmcl_closure_buffers(self._handle).contents
        self._measure, self._is_empty = load().qmcl_closure_measure, 0 in box_shape(box)
        _array_at(self._buffers.member_numbers, (len(members),), np.int64)[:] = members

    def array(self, name: str, *shape: int) -> Array:
        """One of the `Buffers`, which is gone with this object. An empty box has none, and gets a stand-in."""
        return np.zeros(shape) if self._is_empty else _array_at(getattr(self._buffers, name), shape, np.float64)

    @property
    def restarts(self) -> int:
        return int(self._buffers.restarts)

    def measure(self, step: int = 0, warmed: int = 0, draws: bool = False) -> None:
        """From the array "padded" to the results. They hold NaN after an overflow, which is the caller's to find."""
        self._measure(self._handle, step, warmed, draws)
        if self._failures:
            raise self._failures.pop()
