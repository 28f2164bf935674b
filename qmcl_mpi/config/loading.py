"""Reading TOML configs as people save them, and ``--set`` overrides."""

import codecs
import glob
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from ..errors import InputError
from ..paths import map_paths
from .base import checked
from .data import DataConfig
from .system import SystemConfig

LARGEST = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST + 1)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    if len(raw) > LARGEST or raw.startswith(b"\x89HDF"):
        raise InputError(f"{path} is not a TOML config; it looks like a data file")
    # TOML starts with ASCII, so a zero among the first two bytes tells UTF-16 without its mark.
    unmarked = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16; save the file as UTF-8") from None


def _parse(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomlkit.parse(text).unwrap()
    except (TOMLKitError, ValueError, RecursionError) as error:
        lines, number = text.split("\n"), getattr(error, "line", 0)
        shown = f": {lines[number - 1].strip()[:80]!r}" if 0 < number <= len(lines) else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}") from None


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """``section.key=value`` with a TOML value; a bare word is a string."""
    changes = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"cannot set {assignment!r}: write section.key=value")
        try:
            changes[key.strip()] = tomlkit.parse(f"value = {text}").unwrap()["value"]
        except (TOMLKitError, ValueError, RecursionError):
            changes[key.strip()] = text.strip()
    return changes


def _anchored(key: str, value: Any, folder: Path) -> Any:
    """Make the paths in a setting absolute."""

    def anchor(path: str) -> str:
        whole = os.path.abspath(folder / os.path.expanduser(path))
        if not set(path) & set("*?[") or os.path.exists(whole):
            return whole
        # In a pattern, the folder's own name must match only itself.
        return os.path.normpath(os.path.join(glob.escape(os.path.abspath(folder)), os.path.expanduser(path)))

    return map_paths(key, value, anchor)


def load_config(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> SystemConfig | DataConfig:
    """Read and check a config; ``overrides`` maps "section.key" to a value. Needs no MPI.

    Paths in the file are relative to its folder; paths in ``overrides``, to the working folder.
    """
    path = Path(path)
    data = _parse(path)
    for name, section in data.items():
        if isinstance(section, dict):
            section.update({key: _anchored(f"{name}.{key}", v, path.parent) for key, v in section.items()})
    changes = {key: _anchored(key, value, Path()) for key, value in (overrides or {}).items()}
    return checked(kind_of(data), data, changes, where=f"{path}: ")


def kind_of(sections: Mapping[str, Any]) -> type[SystemConfig] | type[DataConfig]:
    return DataConfig if "data" in sections else SystemConfig
