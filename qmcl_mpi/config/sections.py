"""The sections that shape a closure and its use. docs/reference/configuration.md describes each key."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from ..base import Count, Few, Fraction, Listed, Names, Natural, Positive, Section

Widths = Annotated[list[Annotated[Count, Field(le=99)]], Listed, Field(min_length=1, max_length=3)]
Corrections = list[Annotated[float, Field(ge=-100, le=100)]]
MOST_WINDOWS = 1024
ANCHORS = 128  # of the novelty
# What refinement works on: a reduced set with fitted observables, which is conditioned in every step.
REFINABLE: dict[str, Any] = {
    "conditioning.variable_bandwidth": False,
    "conditioning.every": 1,
    "measurement.kind": "ridge",
}
MEMORYLESS: dict[str, Any] = {"basis.kind": "none", "conditioning.memory": 0.0}
# The kernel of the basis that a refined memory starts from.
FILTER_BASIS: dict[str, Any] = {"scaling": "whiten", "whitening": 0.5, "floor": 0.01}


def _check_windows(windows: int | list[int]) -> int | list[int]:
    counts = [windows] if isinstance(windows, int) else windows
    if not counts or not all(2 <= count <= MOST_WINDOWS for count in counts):
        raise ValueError(f"refinement.windows = {windows}: must be from 2 to {MOST_WINDOWS}, or a list of such counts")
    return windows


Windows = Annotated[Count | list[Count], AfterValidator(_check_windows)]


class KernelSettings(Section):
    scaling: Literal["none", "fields", "whiten"] = "none"
    whitening: Fraction = 1.0
    bandwidth: Positive | Literal["auto"] = "auto"
    bandwidth_factor: Positive = 1.0


class BasisSettings(KernelSettings):
    kind: Literal["per_trajectory", "joint", "none"] = "per_trajectory"
    size: Count = 256
    rank: Count | None = None
    delays: Count = 1
    stencil: Widths = [1]  # noqa: RUF012
    floor: Annotated[float, Field(ge=0, lt=1)] = 0.0
    route: Literal["low_rank", "exact"] = "low_rank"
    solver: Literal["slepc", "lapack"] = "slepc"
    hidden: Annotated[list[str], Listed] = []  # noqa: RUF012

    @model_validator(mode="after")
    def _size_within_rank(self) -> "BasisSettings":
        if self.route == "low_rank" and self.rank is not None and self.size > self.rank:
            raise ValueError(f"basis.size (L = {self.size}) is above basis.rank (r = {self.rank})")
        return self


class ConditioningSettings(KernelSettings):
    stencil: Widths = [5]  # noqa: RUF012
    variable_bandwidth: bool = True
    every: Count = 1
    memory: Fraction = 1.0
    samples: Count | Literal["all"] = "all"
    delays: Annotated[Count, Field(le=2)] = 1
    relative: Names = []  # noqa: RUF012
    anchors: Annotated[Count, Field(le=4096)] = ANCHORS

    @property
    def memoryless(self) -> bool:
        """Every step starts from the uninformative state, so the transfer operator never acts."""
        return self.memory == 0 and self.every == 1

    @property
    def sees_change(self) -> bool:
        """The effect and the observables also get the stencil's change over the last step."""
        return self.delays == 2


class MeasurementSettings(Section):
    kind: Literal["expectation", "local_linear", "ridge"] = "expectation"
    regularisation: Positive = 1e-3
    patch: Annotated[Natural, Field(le=9)] = 0
    amplitude: Annotated[float, Field(ge=0, le=4)] | None = None
    growth: Annotated[float, Field(ge=0, le=4)] | None = None  # left out, it is 1
    conserving: bool | None = None


class ClosureSettings(Section):
    method: Literal["spectral", "auto", "refined"] = "spectral"
    cost: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    memory: bool | Literal["auto"] | None = None  # left out, the other keys decide
    statistics: Annotated[Names, Field(min_length=1)] | None = None


class RefinementSettings(Section):
    minibatches: Annotated[list[Count], Listed, Field(min_length=1)] = [300, 450, 1800]  # noqa: RUF012
    windows: Windows = 32
    unroll: Few = 8
    noise: Annotated[float, Field(ge=0, le=1000)] = 16.0
    warm_up: Annotated[Natural, Field(le=1024)] | None = None  # left out, windows are those of a closure without memory
    corrections: Corrections | None = None
    symmetry: Literal["averaged", "learnt"] = "averaged"
    long_weight: Annotated[float, Field(ge=0, le=1e4)] | None = None  # left out, it is 0
    long_gain: Annotated[float, Field(ge=0, le=10)] | None = None  # left out, it is 1

    def windows_in_round(self, index: int) -> int:
        """The last of a list holds for all later rounds."""
        if isinstance(self.windows, int):
            return self.windows
        return self.windows[min(index, len(self.windows) - 1)]


class ForecastSettings(Section):
    steps: Count = 120
    warm_up: Natural = 0
    precision: Literal["single", "double"] = "double"
    limiter: bool = True
    uncertainty: bool = True
    novelty_limit: Positive = 3.0
    fallback: Literal["coarse", "best"] | None = None  # left out, it is "coarse" unless training chose otherwise
    hold: Few = 1
    roughness: Annotated[float, Field(ge=0, le=100)] | None = None  # left out, training may choose it
    all_views: bool | None = None  # left out, a learnt symmetry takes one view
    ensemble: Annotated[Natural, Field(le=100_000)] = 0
    seed: Natural = 0
    skip_below: Annotated[float, Field(ge=0, lt=1)] = 0.0
    cell_groups: Count | Literal["auto"] = "auto"
