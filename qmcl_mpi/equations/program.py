"""A solver that is a program, as a TOML file describes it."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, ValidationError

from ..base import Array, Names, Positive, Section, explain
from ..domain.grid import AXES
from ..errors import InputError
from ..toml_files import read_toml
from .solver import Solver


class _Description(Section):
    """Most keys are the attributes of a `Solver`."""

    command: Annotated[Names, Field(min_length=1)]
    scratch: str | None = None
    fields: Names
    ndim: int = 1
    form: str = "flux"
    positive: Names = []  # noqa: RUF012
    mirror: dict[Literal["x", "y", "z"], Names] = {}  # noqa: RUF012
    swap: Names | None = None
    symmetries: list[dict[str, Any]] = []  # noqa: RUF012
    static_fields: Names = []  # noqa: RUF012
    derived_fields: Names = []  # noqa: RUF012
    mask_field: str | None = None
    staggering: dict[str, dict[str, float]] = {}  # noqa: RUF012
    balance: dict[str, dict[str, float]] | None = None
    time_limit: Positive | None = None
    check_time_step: bool = True


class Program(Solver):
    """``command`` runs in ``folder``, on files in ``scratch``. ``content`` changes with what it names."""

    command: ClassVar[tuple[str, ...]]
    folder: ClassVar[Path]
    scratch: ClassVar[Path | None]
    content: ClassVar[str]

    def advance(self, state: Array, forcing: Array) -> Array:
        raise InputError("a program makes only whole runs, with weights")


def read_program(path: Path) -> type[Program]:
    try:
        described = _Description.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path} describes no program: {explain(error, _Description)}") from None
    folder, first = path.absolute().parent, described.command[0]
    if not shutil.which(str(folder / first) if os.sep in first else first):
        raise InputError(f"{path}: the command {first!r} is not found, or cannot be executed")
    scratch = None if described.scratch is None else folder / described.scratch
    if scratch and not scratch.is_dir():
        raise InputError(f"{path}: scratch must name a folder, and {scratch} is none")
    digest = hashlib.sha256(described.model_dump_json(exclude={"time_limit", "scratch"}).encode())
    for word in described.command:
        if os.path.isfile(folder / word):
            digest.update((folder / word).read_bytes())
    declared = {key: tuple(value) if isinstance(value, list) else value for key, value in described}
    declared["mirror"] = {AXES.index(axis): tuple(names) for axis, names in described.mirror.items()}
    declared |= {"folder": folder, "scratch": scratch, "content": digest.hexdigest()[:16], "__module__": __name__}
    return type(path.stem, (Program,), declared)
