"""The settings that hold paths. A config file may have them in full; a result keeps only the files' names."""

import os
from collections.abc import Callable
from typing import Any

FILE_KEYS = ("training.file", "validation.file", "test.file", "data.files")
CODE_KEYS = ("system.name", "data.score")  # these hold a path when they read FILE.py:NAME


def map_paths(key: str, value: Any, change: Callable[[str], str]) -> Any:
    """The value of the setting ``key``, with every path in it changed."""
    if key in FILE_KEYS and isinstance(value, list):
        return [map_paths(key, item, change) for item in value]
    if not isinstance(value, str):
        return value
    names_a_file = value.rpartition(":")[0].endswith(".py")
    return change(value) if key in FILE_KEYS or (key in CODE_KEYS and names_a_file) else value


def without_folders(config: dict[str, Any]) -> dict[str, Any]:
    """So that a file can be passed on, and tell nothing of the machine that made it."""
    return {
        name: {key: map_paths(f"{name}.{key}", value, os.path.basename) for key, value in section.items()}
        for name, section in config.items()
    }


def with_folders(stored: dict[str, Any], live: dict[str, Any]) -> dict[str, Any]:
    """A stored config, with the paths of the one that is running."""
    restored = {name: dict(section) for name, section in stored.items()}
    for name, key in (setting.split(".") for setting in (*FILE_KEYS, *CODE_KEYS)):
        if key in stored.get(name, {}) and key in live.get(name, {}):
            restored[name][key] = live[name][key]
    return restored
