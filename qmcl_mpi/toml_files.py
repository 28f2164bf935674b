"""Reading TOML files as people save them."""

import codecs
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from .errors import InputError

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


def read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomlkit.parse(text).unwrap()
    except (TOMLKitError, ValueError, RecursionError) as error:
        lines, number = text.split("\n"), getattr(error, "line", 0)
        shown = f": {lines[number - 1].strip()[:80]!r}" if 0 < number <= len(lines) else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}") from None
