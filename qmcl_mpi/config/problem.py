"""The sections that say what the problem is, and which data it has. docs/reference/configuration.md has each key."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from ..base import Count, Listed, Names, Natural, Positive, Section
from ..domain.domain import CLOSED_SCHEME, TRUE_SCHEME, SchemeName
from ..domain.grid import Grid
from ..equations.registry import load_system
from ..equations.system import System, default_scheme
from ..errors import InputError

Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
Counts = Annotated[list[Count], Listed, Field(min_length=1)]
Factors = Annotated[list[Positive], Listed]
Steps = Annotated[Factors, Field(min_length=1)]
FAMILY_KEYS = ("cells", "time_step", "dt_over_dx", "parameters")  # in [training]
SPLITS = ("training", "validation", "test")


class SystemSettings(Section):
    """Keys other than ``name`` are the system's own parameters. Without a name, they also declare the problem."""

    model_config = ConfigDict(extra="allow")

    name: str = ""

    def load(self) -> System:
        return load_system(self.name, self.model_extra or {})


class GridSettings(Section):
    """An `ODE` needs neither cells nor a domain: it has one cell."""

    cells: Annotated[Counts, Field(max_length=3)] = [1]  # noqa: RUF012
    fine_cells: Counts | None = None
    domain: Interval | list[Interval] = [0.0, 1.0]  # noqa: RUF012
    faces: list[list[float]] | None = None
    boundary: Annotated[list[Any], Listed] = ["periodic"]  # noqa: RUF012
    time_step: Positive | None = None
    dt_over_dx: Positive | None = None
    substeps: Count | None = None
    scheme: SchemeName | None = None  # left out, it depends on the system
    fine_scheme: SchemeName | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_faces(cls, given: Any) -> Any:
        """The faces settle the cells and the domain."""
        if not isinstance(given, dict) or given.get("faces") is None:
            return given
        faces = given["faces"]
        try:
            if np.isscalar(faces[0]):
                faces = [faces]
            faces = [np.asarray(positions, float).tolist() for positions in faces]
            is_sound = all(len(positions) > 1 and (np.diff(positions) > 0).all() for positions in faces)
        except (TypeError, ValueError, LookupError):
            is_sound = False
        if not is_sound:
            raise ValueError("grid.faces needs a list for each axis, with the n + 1 rising positions of its faces")
        implied: dict[str, Any] = {
            "cells": [len(own) - 1 for own in faces],
            "domain": [[own[0], own[-1]] for own in faces],
        }
        for key, value in implied.items():
            if np.size(given.get(key, value)) != np.size(value) or not np.allclose(given.get(key, value), value):
                raise ValueError(f"grid.faces give grid.{key} = {value}; leave that key out")
        return given | implied | {"faces": faces}

    def closed_scheme(self, system: System) -> SchemeName:
        return self.scheme or default_scheme(system, CLOSED_SCHEME)

    def true_scheme(self, system: System) -> SchemeName:
        return self.fine_scheme or default_scheme(system.fine(), TRUE_SCHEME)

    def _per_axis(self, key: str, values: list[Any]) -> list[Any]:
        if len(values) not in (1, len(self.cells)):
            raise ValueError(f"grid.{key} has {len(values)} entries, but grid.cells has {len(self.cells)}")
        return values * (len(self.cells) // len(values))

    @property
    def grid(self) -> Grid:
        nested = bool(self.domain) and isinstance(self.domain[0], list)
        lower, upper = zip(*self._per_axis("domain", list(self.domain) if nested else [self.domain]), strict=True)
        try:
            return Grid.on_box(self.cells, lower, upper, [True] * len(self.cells), self.boundary, self.faces)
        except InputError as error:
            raise InputError(f"grid.boundary: {error}") from None

    @property
    def refinement(self) -> int:
        return (self.fine_cells or self.cells)[0] // self.cells[0]

    @property
    def fine_steps(self) -> int:
        return self.substeps or self.refinement

    @property
    def step(self) -> float:
        return self.time_step or (self.dt_over_dx or 0.0) * min(self.grid.spacing)

    @model_validator(mode="after")
    def _consistent(self) -> "GridSettings":
        in_space = self.model_fields_set & {"cells", "domain", "fine_cells", "dt_over_dx"}
        if in_space and (missing := {"cells", "domain"} - in_space):
            raise ValueError("; ".join(f"grid.{key} is missing" for key in sorted(missing)))
        if self.time_step is not None and self.dt_over_dx is not None:
            raise ValueError("give exactly one of grid.time_step and grid.dt_over_dx")
        if not in_space:
            return self  # an ODE, or a Solver whose training file gives the rest
        if not self.domain or not all(1e-30 < width < 1e30 for width in self.grid.spacing):
            raise ValueError("grid.domain must run from a lower to a higher bound")
        for fine, coarse in zip(self._per_axis("fine_cells", self.fine_cells or self.cells), self.cells, strict=True):
            if fine != coarse * self.refinement:
                raise ValueError(
                    f"the grids do not divide: grid.fine_cells ({fine}) must be a whole multiple of "
                    f"grid.cells ({coarse}), and the same one on every axis"
                )
        if self.time_step is None and self.dt_over_dx is None:
            raise ValueError("give exactly one of grid.time_step and grid.dt_over_dx")
        return self


class SplitSettings(Section):
    initial: Annotated[list[float], Listed] = []  # noqa: RUF012
    file: Names = []  # noqa: RUF012
    spin_up: Natural | None = None

    @property
    def path(self) -> str | None:
        """The file of trajectories. Only a config with [data] may name several files."""
        return self.file[0] if self.file else None


class TrainingSettings(SplitSettings):
    samples: Counts = [100]  # noqa: RUF012
    target: Literal["instantaneous", "step_exact"] = "step_exact"
    symmetries: bool = True
    seed: Natural = 0
    steps: Count | None = None  # of a running solver; left out, as many as the recipe and the verdict want
    cells: Annotated[list[Count | list[Count]], Listed, Field(min_length=1)] | None = None
    time_step: Steps | None = None
    dt_over_dx: Steps | None = None
    parameters: (
        Annotated[dict[str, Annotated[list[int | float], Listed, Field(min_length=1)]], Field(min_length=1)] | None
    ) = None

    @model_validator(mode="after")
    def _one_length_each(self) -> "TrainingSettings":
        if self.initial and len(self.samples) not in (1, len(self.initial)):
            raise ValueError(f"training.samples has {len(self.samples)} entries for {len(self.initial)} trajectories")
        return self


class EvaluationSettings(Section):
    statistics: bool = False
    threshold: Positive = 0.3  # the error at which a forecast has lost its skill
    equal_cost: bool = True


class TuneSettings(Section):
    conditioning_bandwidth: Factors = [0.5, 1.0, 2.0]  # noqa: RUF012
    basis_bandwidth: Factors = [1.0]  # noqa: RUF012
    regularisation: Factors = [0.1, 1.0, 10.0]  # noqa: RUF012


class ResourceSettings(Section):
    memory_gib: Positive | None = None
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 120.0
    factor_gib: Positive | None = None
