"""The compiled pass through training windows. The structures mirror training/window.h, which explains them."""

from ctypes import CFUNCTYPE, POINTER, Structure, c_double, c_float, c_int64, c_void_p
from typing import Any

import numpy as np

from ..base import Array
from .library import load

ALIGNMENT = 64
WHOLE_NUMBERS = ("distances", "changing", "anchors")
DIAGONAL = np.dtype([("to", np.int32), ("from", np.int32), ("length", np.int32), ("factor", np.float32)])


def _each(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Sparse(Structure):
    _fields_ = (("runs", c_void_p), ("count", c_int64))


class Plan(Structure):
    _fields_ = (
        *_each(c_int64, "fields cells terms padded_values tiles"),
        *_each(Sparse, "with_ghosts reading averaging change"),
        *_each(c_void_p, "tags counted"),
        *_each(c_int64, "values changing_fields has_ends has_land"),
        *_each(c_void_p, "changing anchors"),
        *_each(Sparse, "valid_values valid_terms"),
        *_each(c_int64, "stages neighbours margin"),
        *_each(c_void_p, "kept distances"),
        *_each(c_int64, "features levels first_regressor regressors observables experts"),
        *_each(c_float, "least_size shape_length"),
        *_each(c_void_p, "log_gains scaling keys table"),
        *_each(c_double, "keys_quantum table_quantum"),
    )


class Minibatch(Structure):
    _fields_ = (
        *_each(c_int64, "windows steps window_stride step_stride"),
        *_each(c_void_p, "state terms jacobian defect within errors gains"),
        ("loss_floor", c_double),
    )


class Kernels(Structure):
    _fields_ = (
        ("lanes", c_int64),
        ("scratch_bytes", CFUNCTYPE(c_int64, POINTER(Plan), c_int64)),
        ("run", CFUNCTYPE(None, POINTER(Plan), POINTER(Minibatch), c_void_p, c_void_p, c_void_p)),
    )


def kernels_for(path: str) -> Kernels:
    """For some instructions that this processor has."""
    return Kernels.in_dll(load(), f"qmcl_window_{path}")


def diagonal_runs(matrix: Any) -> Array:
    """A sparse matrix as its runs of equal entries along diagonals."""
    entries = matrix.tocoo()
    entries.eliminate_zeros()
    order = np.lexsort((entries.row, entries.col - entries.row))
    rows, columns, factors = entries.row[order], entries.col[order], entries.data[order]
    goes_on = (np.diff(rows) == 1) & (np.diff(columns) == 1) & (np.diff(factors) == 0)
    firsts = np.flatnonzero(np.append(True, ~goes_on))
    runs = np.empty(len(firsts), DIAGONAL)
    runs["to"], runs["from"], runs["factor"] = rows[firsts], columns[firsts], factors[firsts]
    runs["length"] = np.diff(firsts, append=len(rows))
    return np.sort(runs, order="to")


class WindowPass:
    """The ``parts`` of a `Plan` are numbers, arrays and sparse matrices. It runs windows of up to ``most_steps``."""

    def __init__(self, kernels: Kernels, parts: dict[str, Any], most_steps: int) -> None:
        self._kernels, self._plan, self._used_by_c = kernels, Plan(), []
        self.sites = parts["tiles"] * kernels.lanes
        for name, value in parts.items():
            if hasattr(value, "tocoo"):
                self._used_by_c.append(runs := diagonal_runs(value))
                value = Sparse(runs.ctypes.data, len(runs))
            elif isinstance(value, np.ndarray):
                self._used_by_c.append(np.ascontiguousarray(value, np.int64 if name in WHOLE_NUMBERS else np.float32))
                value = self._used_by_c[-1].ctypes.data
            setattr(self._plan, name, value)
        self._memory = np.zeros(kernels.scratch_bytes(self._plan, most_steps) + ALIGNMENT, np.uint8)
        self._scratch = self._memory.ctypes.data + -self._memory.ctypes.data % ALIGNMENT

    def __call__(
        self, keys: Array, table: Array, truth: list[Array], errors: Array, gains: Array, floor: float, quanta: Array
    ) -> Array:
        """Returns each window's loss. The arrays of the ``truth`` are fields of the same records (step, window)."""
        keys, table, errors, gains = (np.ascontiguousarray(own, np.float32) for own in (keys, table, errors, gains))
        (steps, windows), (step_bytes, window_bytes) = truth[0].shape[:2], truth[0].strides[:2]
        addresses = (values.ctypes.data for values in (*truth, errors, gains))
        minibatch, losses = (
            Minibatch(windows, steps, window_bytes // 4, step_bytes // 4, *addresses, floor),
            np.empty(windows),
        )
        self._plan.keys, self._plan.table = keys.ctypes.data, table.ctypes.data
        self._kernels.run(self._plan, minibatch, losses.ctypes.data, quanta.ctypes.data, self._scratch)
        return losses
