"""CRC-32 of whole variables, computed by all ranks together.

A variable's checksum is the CRC of the CRCs of its slabs, so the slab size is part of the file format.
"""

import json
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..base import Array
from ..errors import InputError
from ..parallel.communicator import Communicator
from .reader import Source, slabs

SLAB_VALUES = 2**19
Inspect = Callable[[str, tuple[slice, ...], Array], None]


def checksums(
    comm: Communicator,
    shape: Callable[[str], tuple[int, ...]],
    read: Callable[[str, tuple[slice, ...]], Array],
    names: Sequence[str],
    inspect: Inspect | None = None,
) -> dict[str, int]:
    """Collective. ``inspect`` sees each slab once, on some rank, and may refuse it."""
    work: list[tuple[str, tuple[slice, ...]]] = []
    with comm.agreement():
        work = [(name, index) for name in names for index in slabs(shape(name), SLAB_VALUES)]
        parts = np.zeros(len(work), "<i8")
        for i in range(comm.rank, len(work), comm.size):
            values = read(*work[i])
            parts[i] = zlib.crc32(np.ascontiguousarray(values).data)
            if inspect is not None:
                inspect(*work[i], values)
    comm.sum(parts)
    owners = np.array([name for name, _ in work])
    return {name: zlib.crc32(parts[owners == name].tobytes()) for name in names}


def fingerprint(*values: object) -> str:
    return f"{zlib.crc32(json.dumps(values, sort_keys=True).encode()):08x}"


def seal(comm: Communicator, source: Source) -> dict[str, int]:
    """Checksums of every variable, and of the attributes that give them meaning. Collective."""
    with comm.agreement():
        names, meaning = source.names(), [source.text(name) for name in ("config", "geometry", "identity")]
    found = checksums(comm, lambda name: source.dataset(name).shape, source.read, names)
    return {**found, "/attributes": int(fingerprint(meaning), 16)}


def open_verified(comm: Communicator, path: Path, kind: str) -> Source:
    """Open a sealed file, and refuse it if anything has changed. Collective."""
    with comm.agreement():
        source = Source(path, kind)
        stored = source.json("checksums")
    found = seal(comm, source)
    if wrong := sorted(name for name in {*stored, *found} if stored.get(name) != found.get(name)):
        source.close()
        raise InputError(f"{path} is damaged: the checksum of {', '.join(wrong)} does not match")
    return source
