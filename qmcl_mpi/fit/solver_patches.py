"""A head with patches inside a user's solver: how its training starts, and the arrays that it leaves."""

from typing import Any

import numpy as np

from ..base import Array, slices
from ..config.sections import ForecastSettings
from ..config.spec import ModelSpec
from ..data.survey import FamilySurvey, Survey
from ..data.whole_windows import WholeWindows
from ..domain.faces import Faces
from ..domain.stencil import flat_positions
from ..evaluators.snapshots import SnapshotClosure
from ..model.experts import sharpness_of, variance_terms
from ..model.model import InMemory, model_from
from ..model.novelty import magnitudes
from ..parallel.communicator import Communicator
from ..parallel.partition import widened
from ..parallel.sampling import subsample
from .learner import HeadLearner
from .local_head import SAMPLE_SIZE
from .patch_finish import fit_variance, head_arrays
from .patch_start import START, QueryStatistics, start_patch_head

VARIANCE_CELLS, FEWEST_STATES, MOST_STATES = 2**15, 2, 64  # of the whole states on which the variance is fitted
LEAST_SIZE = 1e-7  # of a field's missing term in one step, in its own unit: round-off in single precision
STATES = 33  # the key of this random stream


class SolverPatches:
    """All that depends on the stencil alone. Building it is collective, and the rest is not."""

    def __init__(
        self, comm: Communicator, windows: WholeWindows, survey: Survey | FamilySurvey, spec: ModelSpec
    ) -> None:
        self._windows, self._survey, self._stencil, domain = windows, survey, spec.stencil, spec.domain
        self._raw = survey.sample(spec.stencil, SAMPLE_SIZE)[0]
        self._queries = QueryStatistics.of_stencils(Communicator(), lambda: [self._raw.T], spec, 0)
        self._ranges = comm.max(self._own_ranges(comm))
        self._linear = self._linear_on_raw(spec.of_linear_baseline)
        self._states, self._missing = self._true_states(spec.seed)
        # Per field: the RMS of its missing tendency, and the same as a change in one step, in the field's unit.
        in_a_step = domain.time_step / windows.units.unit
        squares = np.square(self._missing).reshape(len(domain.fields), -1).mean(axis=1)
        twins = [abs(transform.inputs) @ squares for transform in domain.group]
        self._sizes = np.maximum(np.sqrt(np.mean(twins, axis=0)) * in_a_step, LEAST_SIZE)
        self._spreads = self._sizes / in_a_step
        self._observed = spec.stencil.targets[0] % len(domain.fields)  # the field of each observable

    def _own_ranges(self, comm: Communicator) -> Array:
        """The largest `magnitudes` in this rank's part of the survey. The sharpness depends on the keys, and is 0."""
        features = self._queries.features
        found = np.full(1 if features.query.scale_free else 2 + len(self._stencil.inputs), 1e-6)
        for raw in self._survey.stencils(self._stencil, comm):
            scaled = raw @ features.matrix.T
            size = features.query.size(scaled)
            seen = magnitudes(self._stencil, features.query, scaled, size, np.zeros_like(size))
            np.maximum(found, seen.max(axis=0), out=found)
        return found

    def _linear_on_raw(self, spec: ModelSpec) -> Array:
        """The baseline's coefficients, in the user's own units."""
        stencil, units = spec.stencil, self._windows.units
        raw, seen = self._survey.sample(stencil, SAMPLE_SIZE)
        fit = np.linalg.lstsq(np.insert(raw, 0, 1.0, axis=1), seen * units.term[spec.domain.changing], rcond=1e-6)[0]
        is_field = stencil.field >= 0
        slopes = fit[1:] / np.where(is_field, units.unit[stencil.field], 1.0)[:, None]
        return np.vstack([fit[0] - np.where(is_field, units.mean[stencil.field], 0.0) @ slopes, slopes])

    def _true_states(self, seed: int) -> tuple[Array, Array]:
        """Some states, and the tendencies that the solver misses in them; both (field, state, *cells)."""
        domain, rng = self._windows.domain, np.random.default_rng((seed, STATES))
        count = max(FEWEST_STATES, min(VARIANCE_CELLS // domain.grid.size, MOST_STATES))
        values = np.stack([self._windows.with_terms(rng) for _ in range(count)], axis=1)
        states, terms = np.split(values, [len(domain.fields)])
        if domain.form == "flux":
            terms = domain.convergence(Faces(domain, Communicator(), [domain.grid.whole]).start(terms)())
        return states, terms

    def start(self, spec: ModelSpec, dtype: Any = np.float32) -> HeadLearner:
        """Between walls or coasts, even a uniform flux would change a uniform state. So there it gets none."""
        domain, random = spec.domain, np.random.default_rng([spec.seed, START])
        has_offset = domain.form == "tendency" or (all(domain.grid.periodic) and not domain.mask)
        sizes = self._sizes[self._observed]
        return start_patch_head(
            spec, 0, self._queries, random, dtype, sizes=sizes, has_offset=has_offset, unit=self._windows.units.unit
        )

    def _seen(self, learner: HeadLearner, raw: Array) -> tuple[Array, Array, Array]:
        """For stencils (site, feature): the weights, the size and the sharpness, each (site, value)."""
        measured = learner.forward(raw.T[None].astype(learner.keys.dtype))[1][1]
        sharpness = sharpness_of(measured.seen.queries[0].T @ learner.keys.T)
        return measured.weights[0].T, measured.seen.size[0].T, sharpness

    def _variance(self, learner: HeadLearner, spec: ModelSpec, arrays: dict[str, Array]) -> Array:
        """The fields share it, each in its own unit. It is fitted to the errors of the model with these ``arrays``."""
        domain, windows, count = spec.domain, self._windows, self._states.shape[1]
        model, unfaded = model_from(InMemory(arrays), spec), ForecastSettings(limiter=False)
        errors = SnapshotClosure(model, unfaded, domain.grid, range(count)).evaluate(self._states).terms - self._missing
        squares = np.square(errors.reshape(len(errors), -1) / self._spreads[:, None])[domain.changing].mean(axis=0)
        valid = domain.valid_in(self._states)
        cells = np.arange(len(squares)) if valid is None else np.flatnonzero(valid)
        cells = cells[subsample(len(cells), VARIANCE_CELLS, (spec.seed, STATES))]
        box = widened(domain.grid.whole, spec.reach)
        padded = np.ascontiguousarray(windows.padded(self._states.swapaxes(0, 1), box).swapaxes(0, 1))
        sites, terms = flat_positions(padded.shape[1:], spec.reach)[cells], []
        for part in slices(len(sites), SAMPLE_SIZE):
            raw = self._stencil.at_sites(padded, domain.valid_in(padded), sites[part])[0][:, 0]
            terms.append(variance_terms(*self._seen(learner, raw)))
        return fit_variance(Communicator(), domain, np.vstack(terms).T.astype(float), squares[cells])

    def arrays(self, learner: HeadLearner, spec: ModelSpec) -> dict[str, Array]:
        """The variables of the model file, in the user's own units."""
        learner.begin(0)
        units, ranges = self._windows.units, self._ranges.copy()
        ranges[0] = max(ranges[0], self._seen(learner, self._raw)[2].max())
        found = head_arrays(learner, 0, ranges, np.zeros(len(learner.keys) + 2), units.unit)
        found["patches_0"] = (
            found["patches_0"] / np.repeat(self._sizes[self._observed], self._stencil.patch_cells)[:, None]
        )
        found |= {"mean": np.append(units.mean, 0 * units.mean), "spread": np.append(units.unit, self._spreads)}
        return found | {"variance_0": self._variance(learner, spec, found), "linear_on_raw": self._linear}
