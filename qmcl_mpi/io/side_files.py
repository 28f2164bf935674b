"""Files that a command writes beside its result, such as a report and its figures, without losing a user's file.

The hidden folder `.written` keeps a checksum of each one. A file that does not match is the user's own, or holds their
edits. It is kept under a numbered name, as report.html.~1~, before a new one takes its place.
"""

import itertools
import sys
import zlib
from pathlib import Path

from .writer import write_atomically, writing


def _record_of(path: Path) -> Path:
    return path.parent / ".written" / path.name


def _checksum(path: Path) -> bytes:
    return f"{zlib.crc32(path.read_bytes()):08x}\n".encode()


def set_aside(path: Path) -> None:
    """Make room at ``path``, unless the file there is as we wrote it."""
    with writing(path):
        record = _record_of(path)
        if not path.is_file() or (record.is_file() and record.read_bytes() == _checksum(path)):
            return
        backups = (path.with_name(f"{path.name}.~{number}~") for number in itertools.count(1))
        backup = next(name for name in backups if not name.exists())
        path.rename(backup)
    print(f"qmcl: warning: {path} was not as qmcl wrote it, so it is kept as {backup.name}", file=sys.stderr)


def claim_as_ours(path: Path) -> None:
    write_atomically(_record_of(path), _checksum(path))


def write_side_file(path: Path, content: str | bytes) -> None:
    set_aside(path)
    write_atomically(path, content)
    claim_as_ours(path)
