"""A head with patches inside a user's solver: how its training starts, and the arrays that it leaves."""

from typing import Any

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..data.survey import FamilySurvey, Survey
from ..data.whole_windows import WholeWindows
from ..domain.faces import Faces
from ..parallel.communicator import Communicator
from .learner import HeadLearner
from .local_head import SAMPLE_SIZE
from .patch_finish import VARIANCE_CELLS, fit_variance, head_arrays, observe, ranges_of
from .patch_start import START, start_patch_head
from .unrolling import Unrolling

FEWEST_STATES, MOST_STATES = 2, 64  # whole ones, on which the sizes of the terms and the variance are measured
LEAST_SIZE = 1e-7  # of a field's missing term in one step, in its own unit: round-off in single precision
STATES = 33  # the key of this random stream


class SolverPatches:
    """All that depends on the stencil alone. The ranks share out only the survey, in `arrays`."""

    def __init__(self, windows: WholeWindows, survey: Survey | FamilySurvey, spec: ModelSpec) -> None:
        self._windows, self._survey, self._stencil, domain = windows, survey, spec.stencil, spec.domain
        self._raw = survey.sample(spec.stencil, SAMPLE_SIZE)[0]
        self._linear = self._linear_on_raw(spec.of_linear_baseline)
        self._count = max(FEWEST_STATES, min(VARIANCE_CELLS // domain.grid.size, MOST_STATES))
        # Per field: the RMS of its missing tendency, and the same as a change in one step, in the field's unit.
        in_a_step = domain.time_step / windows.units.unit
        squares = np.square(self._missing_tendencies(spec.seed)).reshape(len(domain.fields), -1).mean(axis=1)
        twins = [abs(transform.inputs) @ squares for transform in domain.group]
        self._sizes = np.maximum(np.sqrt(np.mean(twins, axis=0)) * in_a_step, LEAST_SIZE)
        self._spreads = self._sizes / in_a_step
        self._observed = spec.stencil.targets[0] % len(domain.fields)  # the field of each observable

    def _linear_on_raw(self, spec: ModelSpec) -> Array:
        """The baseline's coefficients, in the user's own units."""
        stencil, units = spec.stencil, self._windows.units
        raw, seen = self._survey.sample(stencil, SAMPLE_SIZE)
        fit = np.linalg.lstsq(np.insert(raw, 0, 1.0, axis=1), seen * units.term[spec.domain.changing], rcond=1e-6)[0]
        is_field = stencil.field >= 0
        slopes = fit[1:] / np.where(is_field, units.unit[stencil.field], 1.0)[:, None]
        return np.vstack([fit[0] - np.where(is_field, units.mean[stencil.field], 0.0) @ slopes, slopes])

    def _missing_tendencies(self, seed: int) -> Array:
        """(field, state, *cells): what the solver misses in some true states."""
        domain = self._windows.domain
        random = np.random.default_rng((seed, STATES))
        terms = np.stack([self._windows.true_terms(random) for _ in range(self._count)], axis=1)
        if domain.form == "flux":
            return domain.convergence(Faces(domain, Communicator(), [domain.grid.whole]).start(terms)())
        return terms

    def start(self, spec: ModelSpec, dtype: Any = np.float32) -> HeadLearner:
        """Between walls or coasts, even a uniform flux would change a uniform state. So there it gets none."""
        domain, random = spec.domain, np.random.default_rng([spec.seed, START])
        has_offset = domain.form == "tendency" or (all(domain.grid.periodic) and not domain.mask)
        sizes = self._sizes[self._observed]
        return start_patch_head(
            spec, 0, self._raw, random, dtype, sizes=sizes, has_offset=has_offset, unit=self._windows.units.unit
        )

    def arrays(self, head: HeadLearner, unrolling: Unrolling[Any]) -> dict[str, Array]:
        """The variables of the model file, in the user's own units. The ``unrolling`` takes one window. Collective."""
        windows = self._windows
        domain = windows.domain
        features = head.features
        head.begin(0)
        scaled = (raw @ features.matrix.T for raw in self._survey.stencils(self._stencil, windows.comm))
        ranges = windows.comm.max(ranges_of(head, ((features.query(own), features.query.size(own)) for own in scaled)))
        # The fields share the variance, each in the unit of its own missing term.
        scales = np.isin(domain.fields, domain.static, invert=True) / self._sizes**2 / len(domain.changing)
        batches = windows.draw([(0, 0, number) for number in range(self._count)], 1, slice(0, 1))
        errors = (own for batch in batches for own in observe(head, unrolling, batch.truth, scales))
        found = head_arrays(head, 0, ranges, fit_variance(head, domain, errors), windows.units.unit)
        found["patches_0"] = (
            found["patches_0"] / np.repeat(self._sizes[self._observed], self._stencil.patch_cells)[:, None]
        )
        return found | {
            "mean": np.append(windows.units.mean, 0 * windows.units.mean),
            "spread": np.append(windows.units.unit, self._spreads),
            "linear_on_raw": self._linear,
        }
