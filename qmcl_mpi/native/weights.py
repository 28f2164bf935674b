"""Writing the weights format, which src/weights.h describes."""

import struct
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..base import Array

MAGIC, VERSION = b"QMCLWGTS", 3
HEADER, LABEL, CHECKSUM = struct.Struct("<8sQQ"), struct.Struct("<32sQ"), struct.Struct("<I")
MOST_BYTES = 2**30

Entry = tuple[str, Any]  # a name, and numbers or the bytes of `text`. The reader expects them in its own order


def text(names: Sequence[str]) -> bytes:
    return b"".join(name.replace("\0", " ").encode() + b"\0" for name in names)


def on_three_axes(offsets: Array) -> Array:
    """Offsets (..., axis) as the evaluator takes them: a model with fewer axes has the last ones."""
    missing = np.zeros((*offsets.shape[:-1], 3 - offsets.shape[-1]), int)
    return np.concatenate([missing, offsets], axis=-1)


def pack(entries: Iterable[Entry]) -> bytes:
    parts = []
    for name, values in entries:
        content = values if isinstance(values, bytes) else np.asarray(values, "<f8").tobytes()
        parts += [LABEL.pack(name.encode(), len(content)), content]
    size = HEADER.size + sum(map(len, parts)) + CHECKSUM.size
    checked = b"".join([HEADER.pack(MAGIC, VERSION, size), *parts])
    return checked + CHECKSUM.pack(zlib.crc32(checked))
