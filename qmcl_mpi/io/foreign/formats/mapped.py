"""Reading through a memory map, without keeping the file's pages in memory."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from ....base import Array, slices
from ..catalogue import Index

SPAN_BYTES = 2**26  # of the file, between the first and the last value that one map touches


def read_mapped(mapping: Callable[[], AbstractContextManager[Array]], index: Index) -> Array:
    """``mapping`` maps the array anew. Pages stay until a map ends, and a slab may touch every page of its file."""
    with mapping() as whole:
        wanted = whole[index]
        spans = [(size - 1) * abs(stride) for size, stride in zip(wanted.shape, wanted.strides, strict=True)]
        result = np.empty(wanted.shape, wanted.dtype.newbyteorder("="))
        if sum(spans) <= SPAN_BYTES:
            result[...] = wanted
            return result
        slowest = int(np.argmax(spans))
        at_once = SPAN_BYTES // abs(wanted.strides[slowest])
        del whole, wanted
    for part in slices(result.shape[slowest], at_once):
        piece = (*[slice(None)] * slowest, part)
        with mapping() as whole:
            result[piece] = whole[index][piece]
    return result
