"""The settings of the automatic closure: one table, and one rule for the length of its fit.

docs/reference/training.md gives the table in words, and `tools/bench ablation` measures what its main entries gain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..config.choices import (
    ALL_VIEWS,
    ANCHOR_COUNT,
    BANDWIDTH,
    BASIS_SIZE,
    DELAYS,
    FADING,
    GROWTH,
    MINIBATCHES,
    NOISE,
    PATCH,
    REGULARISATION,
    ROUGHNESS,
    SAMPLES,
    STENCIL,
    SYMMETRY,
    UNROLL,
    USUAL_FADING,
    WARM_UP,
    WHITENING,
    WINDOWS,
    Choice,
    basis_keys,
    memory_keys,
    memory_options,
    obstacles,
)
from ..config.patches import GROUP_SIZE, keys_against_patches, patch_keys
from ..config.schema import Config
from ..config.sections import FILTER_BASIS, MEMORYLESS, MOST_WINDOWS, REFINABLE
from ..config.spec import ModelSpec
from ..data.patches import patch_shape
from ..data.tiles import Tiling
from ..domain.domain import OWN_SCHEME, Domain
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..parallel.partition import Groups, deal
from .rollout_cost import cell_steps

# A tuple holds the values for one, two and three dimensions. A dictionary holds those for each form of the closure.
RECIPES: dict[str, dict[str, Any]] = {
    "high order": {
        STENCIL: {"flux": ([10], [10, 1], [8, 1, 1]), "tendency": ([7], [5, 5], [3, 3, 3])},
        SAMPLES: {"flux": 32, "tendency": 64},
        WHITENING: 0.75,
        BANDWIDTH: 2.0,
        REGULARISATION: 0.005,
        NOISE: 1.0,
        UNROLL: (32, 8, 4),
        MINIBATCHES: [400, 2000],
        WINDOWS: (32, 32, 16),
    },
    "own scheme": {
        STENCIL: {"flux": ([10], [6, 3], [4, 1, 1]), "tendency": ([9], [5, 5], [3, 3, 3])},
        SAMPLES: (64, 64, 32),
        WHITENING: 0.5,
        BANDWIDTH: 2.0,
        REGULARISATION: 0.005,
        NOISE: 64.0,
        UNROLL: (8, 8, 4),
        MINIBATCHES: [400, 4000],
        WINDOWS: (32, 32, 16),
    },
    "memory": {
        STENCIL: {"flux": ([6], [4, 3], [4, 1, 1]), "tendency": ([5], [3, 3], [3, 3, 3])},
        SAMPLES: 64,
        WHITENING: 0.5,
        BANDWIDTH: 8.0,  # under a wide kernel the filter starts out nearly linear, which trains well
        REGULARISATION: 0.005,
        NOISE: 1.0,
        UNROLL: 24,
        MINIBATCHES: ([1000, 200, 400, 600], [400, 80, 150, 200], [400, 80, 150, 200]),
        WINDOWS: (8, 4, 4),
        WARM_UP: 96,
        DELAYS: 1,
        FADING: USUAL_FADING,
        "basis.delays": 8,
    },
    "patches": {
        STENCIL: ([9], [5], [3]),
        PATCH: 3,
        SAMPLES: (128, 64, 64),
        WHITENING: 0.75,
        REGULARISATION: 0.01,
        NOISE: 1.0,
        UNROLL: 12,  # shorter windows leave too much in the shortest waves
        MINIBATCHES: ([600, 600, 600, 300], [300, 400, 400, 200], [200, 200, 150, 80]),
        WINDOWS: (32, 16, 16),
    },
    "data": {
        STENCIL: ([9], [5], [3]),
        PATCH: 3,
        SAMPLES: 32,
        WHITENING: 0.75,
        REGULARISATION: 0.01,
        MINIBATCHES: [1200],
        WINDOWS: 16,
    },
    "data with memory": {
        STENCIL: [3],
        PATCH: 1,
        SAMPLES: 32,
        WHITENING: 0.75,
        REGULARISATION: 0.01,
        MINIBATCHES: [150, 1000],
        WINDOWS: 4,
        WARM_UP: 32,
        DELAYS: 2,
        FADING: USUAL_FADING,
    },
}
# Its steps cost several times more.
RECIPES["your solver"] = RECIPES["own scheme"] | {UNROLL: (8, 4, 4), MINIBATCHES: [400, 2000], WINDOWS: (32, 16, 16)}
# Each window is the whole grid, and the user's own ranks and steps pay for it. The first round only finds a start.
RECIPES["in place"] = RECIPES["own scheme"] | {
    STENCIL: {"flux": ([10], [4, 3], [4, 3, 3]), "tendency": ([9], [5, 5], [3, 3, 3])},
    SAMPLES: (64, 32, 16),
    NOISE: 32.0,
    UNROLL: 8,
    MINIBATCHES: ([300, 2500], [200, 1200], [100, 500]),
}
# Seeing the stencil's last change helps some systems greatly, and makes others unstable.
RECIPES["memory and change"] = RECIPES["memory"] | {DELAYS: 2}
TITLES = {"memory": "with memory", "memory and change": "with memory and the last change", "patches": "with patches"}
MOST_AVERAGED = 16  # symmetries. More, such as the 48 of a cube, are learnt, and a forecast takes one view
ANCHORS = 8  # of the novelty, on a high-order scheme
FEWEST_WINDOWS = 4  # of a minibatch, where each is a whole grid
LARGE_GRID = 2**14  # cells, from which two such windows will do
CELLS_IN_PLACE = 640  # in the windows of a minibatch in a running solver, without their twins with noise
COMPILED_PASSES = 8  # over the data, which the last round makes at least; in NumPy it makes one
WINDOWS_POWER = 0.8  # of the growth of that round, by which its minibatches widen; the rest makes more of them
MEMORY_WORK = 4.0  # of a fit with memory, over one without
ROUGHNESS_THRESHOLDS = (0.004, 0.008, 0.016, 0.03, 0.06, 0.12)
STEADIER, LOUDEST = 16.0, 256.0  # times the noise, for another fit after a blow-up; and the most noise


@dataclass(frozen=True)
class Candidate:
    """A closure to train. Its explicit ``config`` has the user's keys, and the ``chosen`` ones for all others."""

    title: str
    config: Config
    chosen: Choice
    spec: ModelSpec

    @property
    def remembers(self) -> bool:
        return not self.spec.conditioning.memoryless

    def changed(self, changes: Choice) -> "Candidate":
        config = self.config.changed(changes)
        spec = _spec_of(config, self.spec.domain, self.spec.whole_windows)
        return Candidate(self.title, config, self.chosen | changes, spec)


def _spec_of(config: Config, domain: Domain, whole_windows: bool) -> ModelSpec:
    spec = replace(config.spec(domain), whole_windows=whole_windows)
    if config.is_from_data:  # each example picks its own among all the views
        return replace(spec, all_views=True)
    return spec


def _row(kind: str, domain: Domain, cost: float) -> Choice:
    """Of the table, for this problem."""
    row = {}
    for key, value in RECIPES[kind].items():
        if isinstance(value, dict):
            value = value[domain.form]
        if isinstance(value, tuple):
            value = value[domain.grid.ndim - 1]
        row[key] = value
    if domain.grid.size == 1:
        row[STENCIL] = [1]
    if row[STENCIL] == [10, 1] and len(domain.fields) == 1:  # a single field can afford its neighbours along the face
        row[STENCIL] = [8, 3]
    row[SAMPLES] = GROUP_SIZE * max(1, round(cost * row[SAMPLES] / GROUP_SIZE))
    if len(domain.group) > MOST_AVERAGED:
        row[SYMMETRY] = "learnt"
    return row


def _candidate(title: str, config: Config, domain: Domain, row: Choice, given: Choice, in_solver: bool) -> Candidate:
    explicit = config.with_choice(row | given)
    chosen = {key: row[key] for key in row if key not in given}
    return Candidate(title, explicit, chosen, _spec_of(explicit, domain, whole_windows=in_solver))


def _lengthened(candidate: Candidate, given: Choice, passes: float, least_growth: float) -> Candidate:
    """With a last round that grows with the data, of which the table's makes so many ``passes``.

    Its minibatches widen, which keeps more ranks busy. Many data also bear twice the experts.
    """
    if MINIBATCHES in given:
        return candidate
    settings = candidate.config.refinement
    for_data = (COMPILED_PASSES if candidate.spec.suits_compiled_descent else 1) / passes
    growth = max(1.0, least_growth, for_data)
    *first_rounds, last_round = settings.minibatches
    changes: Choice = {}
    windows = settings.windows_in_round(0)
    widening = 1
    if WINDOWS not in given:
        widening = min(2 ** round(WINDOWS_POWER * math.log2(growth)), MOST_WINDOWS // windows)
    if widening > 1:
        changes[WINDOWS] = [*[windows] * len(first_rounds), widening * windows]
    changes[MINIBATCHES] = [*first_rounds, int(round(growth * last_round / widening, -1))]
    if for_data >= 2 and SAMPLES not in given and not candidate.remembers:
        changes[SAMPLES] = 2 * candidate.spec.conditioning.samples
    return candidate.changed(changes)


def _for_the_paper(config: Config, domain: Domain, given: Choice) -> Candidate:
    """Where the user's keys ask for parts that descent does not cover: settings of the paper's construction."""
    row: Choice = (
        REFINABLE | MEMORYLESS | {"closure.method": "spectral", "conditioning.scaling": "whiten", WHITENING: 0.5}
    )
    row |= {"conditioning.bandwidth": 2.0, REGULARISATION: 1e-5, SAMPLES: max(64, given.get(BASIS_SIZE, 0))}
    row[STENCIL] = _row("memory", domain, 1.0)[STENCIL]
    if given.get(SAMPLES) == "all":
        row["measurement.kind"] = "local_linear"
    settled = row | given
    if settled[FADING] > 0 or settled["conditioning.every"] > 1 or basis_keys(given):
        size = min(48, given.get("basis.rank", 48), 48 if settled[SAMPLES] == "all" else max(1, settled[SAMPLES] // 2))
        row |= {f"basis.{key}": value for key, value in FILTER_BASIS.items()}
        row |= {"basis.kind": "joint", BASIS_SIZE: size, "basis.stencil": settled[STENCIL], "basis.bandwidth": 4.0}
    return _candidate("the paper's construction", config, domain, row, given, in_solver=False)


def _needs_all_views(kind: str, domain: Domain, cost: float) -> bool:
    """Only their mean keeps a symmetry exactly, but each view costs an evaluation.

    A tendency that breaks a symmetry can drive a mean flow, in a field that changes sign. A flux cannot. Beside a
    high-order scheme, the views would use up the closure's gain in speed.
    """
    has_signed_field = any((transform.inputs < 0).any() for transform in domain.group)
    if domain.form == "tendency" and has_signed_field:
        return True
    return cost > 1 if kind == "high order" else cost >= 1


def _by_descent(kind: str, config: Config, domain: Domain, given: Choice, in_solver: bool) -> Candidate:
    row: Choice = REFINABLE | MEMORYLESS | {"closure.method": "refined", "conditioning.scaling": "whiten"}
    row |= _row(kind, domain, config.closure.cost)
    remembers, has_patches = FADING in RECIPES[kind], PATCH in RECIPES[kind]
    if remembers:
        row[SAMPLES] = max(row[SAMPLES], 2 * given.get(BASIS_SIZE, 0))
        experts = (row | given)[SAMPLES]
        row |= {f"basis.{key}": value for key, value in FILTER_BASIS.items()}
        row |= {"basis.kind": "joint", "basis.stencil": given.get(STENCIL, row[STENCIL])}
        row[BASIS_SIZE] = min(math.ceil(3 / 8 * experts), given.get("basis.rank", math.inf))
    if domain.grid.size == 1:  # each window then stands for many
        row[WINDOWS] = FEWEST_WINDOWS if remembers else 2 * FEWEST_WINDOWS
    elif in_solver:  # a minibatch has as many cells as on an equation
        pairs = round(row[WINDOWS] / 2 * math.prod(patch_shape(domain)) / domain.grid.size)
        row[WINDOWS] = 2 if domain.grid.ndim == 3 and domain.grid.size >= LARGE_GRID else max(FEWEST_WINDOWS, 2 * pairs)
    if kind == "high order" and config.closure.method == "auto":
        row[ANCHOR_COUNT] = ANCHORS
    # Training is cheaper if it takes the views in turn. At a wall, only their mean lets nothing through.
    takes_turns = not (remembers or has_patches) and all(domain.grid.periodic) and config.closure.method == "auto"
    if takes_turns and 1 < len(domain.group) <= MOST_AVERAGED and SYMMETRY not in given:
        row[SYMMETRY] = "learnt"
        if config.forecast.all_views is None:
            row[ALL_VIEWS] = _needs_all_views(kind, domain, config.closure.cost)
    return _candidate(TITLES.get(kind, "linear experts"), config, domain, row, given, in_solver)


def _kinds_without_memory(config: Config, given: Choice, domain: Domain, in_solver: bool) -> list[str]:
    """Patches suit turbulence, and linear experts suit fronts. In two dimensions, only validation can tell."""
    if keys := patch_keys(given):
        if not in_solver:
            raise InputError(f"{keys[0]} asks for experts with patches, which train only inside a Solver or on [data]")
        return ["patches"]
    linear = "high order"
    if domain.scheme == OWN_SCHEME:
        linear = "your solver" if in_solver else "own scheme"
    if not in_solver or domain.grid.ndim == 1 or keys_against_patches(given) or config.forecast.roughness:
        return [linear]
    if domain.grid.ndim == 3:
        return ["patches"]
    return [linear, "patches"]


def candidates_for_system(
    config: Config, domain: Domain, system: System, samples: Sequence[int] = (1,)
) -> list[Candidate]:
    """One, or a few among which validation chooses. Those with memory come last.

    ``samples`` counts the cells times the times of each member of a family. A "refined" config gives every key.
    """
    wish = config.closure.memory
    if config.closure.method == "refined":
        wish = not config.conditioning.memoryless
    elif patch_keys(config.given()):
        wish = False
    in_solver = isinstance(system, Solver)
    found = []
    for remembers, given in memory_options(wish, config.given(), config.forecast):
        if obstacles(given):
            return [_for_the_paper(config, domain, given)]
        if not remembers:
            kinds = _kinds_without_memory(config, given, domain, in_solver)
        else:
            kinds = ["memory"] if DELAYS in given else ["memory", "memory and change"]
        for kind in kinds:
            candidate = _by_descent(kind, config, domain, given, in_solver)
            settings = candidate.config.refinement
            last = len(settings.minibatches) - 1
            seen = settings.minibatches[last] * settings.windows_in_round(last) * cell_steps(candidate.spec, last)
            # The members of a family share the minibatches, so they call for more however few their data are.
            least_growth = max(config.closure.cost, min(math.sqrt(len(samples)), 4))
            found.append(_lengthened(candidate, given, seen / sum(samples), least_growth))
    if config.forecast.roughness:
        found[0].spec.check_can_skip_sites()
    return found


def candidate_in_place(config: Config, domain: Domain, ghosts: int | None) -> Candidate:
    """For a running solver. If that brings so many layers of ``ghosts``, the stencil keeps within them."""
    given = config.given()
    keys = [*obstacles(given), *patch_keys(given), *memory_keys(given)]
    if config.closure.memory is True:
        keys.append("closure.memory")
    if keys:
        raise InputError(f"a running solver trains linear experts without memory, which cannot keep your {keys[0]}")
    row: Choice = REFINABLE | MEMORYLESS | {"closure.method": "refined", "conditioning.scaling": "whiten"}
    row |= _row("in place", domain, config.closure.cost) | {"forecast.fallback": "coarse"}
    row[MINIBATCHES] = [round(max(1.0, config.closure.cost) * length) for length in row[MINIBATCHES]]
    row[WINDOWS] = 2 * int(np.clip(round(CELLS_IN_PLACE / domain.grid.size), 1, 8))
    if ghosts:
        row[STENCIL] = [min(width, 2 * ghosts + width % 2) for width in row[STENCIL]]
    return _candidate("linear experts", config, domain, row, given, in_solver=True)


def candidates_for_data(config: Config, domain: Domain, samples: int = 1) -> list[Candidate]:
    """Likewise, for files of inputs and outputs with so many ``samples`` to train on."""
    wish = config.closure.memory
    if config.closure.method == "refined":
        wish = bool(config.conditioning.memory)
    found = []
    for remembers, given in memory_options(wish, config.given(), config.forecast):
        row = _row("data with memory" if remembers else "data", domain, config.closure.cost)
        row["measurement.conserving"] = bool(config.data.centred)
        if remembers:
            row[SAMPLES] = max(row[SAMPLES], 2 * given.get(BASIS_SIZE, 0))
            row[WARM_UP] = min(config.forecast.warm_up or row[WARM_UP], 2 * row[WARM_UP])
            if config.data.amplitude is not None:
                row[DELAYS] = 1
        variants: dict[str, Choice] = {"with memory" if remembers else "linear growth": {}}
        if not remembers and GROWTH not in given and config.data.amplitude is None:
            variants["quadratic growth"] = {GROWTH: 2.0}
        seen = row[MINIBATCHES][-1] * row[WINDOWS] * math.prod(Tiling(domain.grid, 0, 0 if remembers else None).shape)
        for title, changes in variants.items():
            candidate = _candidate(title, config, domain, row | changes, given, in_solver=False)
            found.append(_lengthened(candidate, given, seen / samples, config.closure.cost))
    return found


def roughness_options(candidate: Candidate) -> list[Candidate]:
    """A closure on a high-order scheme may skip the smooth parts of the flow. Each option skips more."""
    spec = candidate.spec
    is_open = ANCHOR_COUNT in candidate.chosen and candidate.config.forecast.roughness is None
    if not is_open or spec.stencil.cells == 1 or spec.conditioning.stencil[0] == 1:
        return []
    return [candidate.changed({ROUGHNESS: threshold}) for threshold in ROUGHNESS_THRESHOLDS]


def candidate_groups(candidates: Sequence[Candidate], ranks: int) -> Groups:
    """Which ranks train which candidates."""
    work = [MEMORY_WORK if candidate.remembers else 1.0 for candidate in candidates]
    return deal(work, ranks, min(ranks, len(candidates)))


def steadier(candidate: Candidate) -> list[Candidate]:
    """What to try if every candidate blows up: the same with more noise, unless the user has set that."""
    if NOISE not in candidate.chosen:
        return []
    noise = min(STEADIER * candidate.chosen[NOISE], LOUDEST)
    return [replace(candidate.changed({NOISE: noise}), title=f"{candidate.title} and more noise")]
