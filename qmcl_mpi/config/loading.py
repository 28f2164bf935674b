"""Loading configs, and ``--set`` overrides."""

import glob
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from ..errors import InputError
from ..paths import map_paths
from ..toml_files import read_toml
from .schema import Config, checked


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


def load_config(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Config:
    """Read and check a config; ``overrides`` maps "section.key" to a value. Needs no MPI.

    Paths in the file are relative to its folder; paths in ``overrides``, to the working folder.
    """
    path = Path(path)
    data = read_toml(path)
    for name, section in data.items():
        if isinstance(section, dict):
            section.update({key: _anchored(f"{name}.{key}", v, path.parent) for key, v in section.items()})
    changes = {key: _anchored(key, value, Path()) for key, value in (overrides or {}).items()}
    return checked(data, changes, where=f"{path}: ")
