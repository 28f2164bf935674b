"""Writing the folder."""

from pathlib import Path
from typing import Any

from ...errors import InputError
from ...io.writer import write_atomically, writing
from ...native.build import HERE, SOURCES
from ...version import __version__
from .expected import expected_values
from .portable import read_portable

KIT = HERE / "kit"


def _files_in(folder: Path, prefix: str = "") -> dict[Path, bytes]:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {prefix / path.relative_to(folder): path.read_bytes() for path in paths}


def _check_room(out: Path, files: dict[Path, bytes], overwrite: bool) -> None:
    sources = sorted(out.glob("src/*.c"))
    if foreign := [path for path in sources if path.relative_to(out) not in files]:
        raise InputError(f"{foreign[0]} would be compiled into the library. Move it away, or choose another --out")
    for name, content in files.items():
        path = out / name
        if path.exists() and path.read_bytes() != content and not overwrite:
            raise InputError(f"{path} exists and differs. Pass --overwrite to replace it, or choose another --out")


def _files_of(model: Path, changes: dict[str, Any]) -> dict[Path, bytes]:
    portable = read_portable(model, changes)
    facts = portable.facts | {"written by": f"qmcl_mpi {__version__}"}
    return {
        Path("weights.qmcl"): portable.weights,
        Path("model.txt"): "".join(f"{name:14}{value}\n" for name, value in facts.items()).encode(),
        Path("examples/expected.txt"): expected_values(model, changes, portable).encode(),
    }


def export(model: Path | None, out: Path, changes: dict[str, Any], overwrite: bool) -> None:
    """Files that are up to date keep their times, so that make compiles nothing again for new weights."""
    if changes and model is None:
        raise InputError(f"{next(iter(changes))} is a setting of a model, and none is named")
    files = _files_in(KIT) | _files_in(SOURCES, "src") | (_files_of(model, changes) if model else {})
    with writing(out):
        _check_room(out, files, overwrite)
        for name, content in files.items():
            if not (out / name).exists() or (out / name).read_bytes() != content:
                write_atomically(out / name, content)
