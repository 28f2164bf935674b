"""The fine states from which a generated file's forecasts begin. A rival on a finer grid begins from them too."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..base import Array
from ..domain.grid import AXES
from ..parallel.partition import Box
from .reader import Source
from .writer import Piece, Schema, Variable

NAME = "fine_start"


@dataclass(frozen=True)
class FineStarts:
    """Of the first ``count`` trajectories in ``path``, at the ``time`` with that number."""

    path: Path
    count: int
    time: int
    fields: Sequence[str]
    refinement: int
    substeps: int

    @classmethod
    def stored_in(cls, path: Path, summary: dict[str, Any]) -> "FineStarts | None":
        return cls(path, **summary[NAME]) if NAME in summary else None

    def to_summary(self) -> dict[str, Any]:
        return {NAME: {key: value for key, value in vars(self).items() if key != "path"}}

    def add_to(self, schema: Schema, cells: Sequence[int]) -> None:
        """``cells`` are the coarse ones."""
        dims = {"fine_trajectory": self.count, "fine_field": len(self.fields)}
        dims |= {f"fine_{axis}": self.refinement * count for axis, count in zip(AXES, cells, strict=False)}
        schema.dims.update(dims)
        schema.variables[NAME] = Variable(tuple(dims), "fine state from which a forecast begins")

    def pieces(self, trajectories: Sequence[int], states: Array, box: Box) -> Iterator[Piece]:
        """``states`` is (field, trajectory, *box)."""
        for i, trajectory in enumerate(trajectories):
            if trajectory < self.count:
                yield NAME, (trajectory, slice(None), *box), states[:, i]

    def read(self, fields: Sequence[str], trajectory: int) -> Array:
        with Source(self.path) as source:
            return source.read(NAME, (trajectory,))[[self.fields.index(field) for field in fields]]
