"""One head on a box of a grid, in NumPy: it gathers the stencils, lets the model answer, and scatters the answers.

Arrays have a *row* for each member of the batch, site and view.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..domain.stencil import flat_distances, flat_positions
from ..model.experts import LARGEST_EXPONENT, RankOne, variance_terms
from ..model.layout import COLUMNS
from ..model.mixture import Filtered, Mixture, filter_step, forward
from ..model.noise import global_places
from ..model.novelty import magnitudes, trust
from ..model.shards import HeadPart
from ..paper.density import DensityField
from ..parallel.partition import Box, box_shape, extent, widened
from ..parallel.sampling import mix


@dataclass(frozen=True)
class Answers:
    """Each is (place × view, observable), with a single column for the last two. The values have faded."""

    values: Array
    variance: Array
    novelty: Array
    trust: Array


class MixtureField:
    """A learnt head at some rows, as a `DensityField` is the paper's. Every rank runs all of its experts.

    ``states[0]`` is the memory, (row, function).
    """

    def __init__(self, part: HeadPart, mixture: Mixture, rows: int) -> None:
        self._part = part
        self._mixture = mixture
        self.states = [np.tile(part.shards[0].uninformative, (rows, 1))]
        self.restarts = 0

    def prepare(self, step: int) -> None:
        """Take up the state that the last step left."""
        self._earlier_state = self.states[0].T[None] if step else None

    def answer(self, scaled: Array, earlier: Array) -> tuple[Array, Array, Array]:
        """The values, variance and novelty, from this step's and the last step's scaled stencils (row, feature)."""
        head = self._part.head
        mixture = self._mixture
        seen = mixture.features.forward(scaled.T[None], earlier.T[None])
        step = forward(mixture, seen, self._earlier_state)
        if step.filtered:
            self._remember(step.filtered, seen.queries)
        values = step.answers[0].T
        if not isinstance(head.experts, RankOne):
            return values, np.exp(np.min(head.log_variance @ step.weights, axis=0)).T, head.novelty(scaled)
        queries = seen.queries[0].T
        size = seen.size[0].T
        sharpness = mixture.sharpness(queries)
        exponent = variance_terms(step.weights[0].T, size, sharpness) @ head.experts.variance
        signs = magnitudes(self._part.workload.stencil, mixture.features.query, queries, size, sharpness)
        return values, np.exp(np.minimum(exponent, LARGEST_EXPONENT))[:, None], head.novelty(signs)

    def _remember(self, filtered: Filtered, queries: Array) -> None:
        """A state that collapses restarts from what this step alone has seen."""
        state, scale = filtered.state
        collapsed = np.flatnonzero(scale == 0)
        if len(collapsed):
            exponents = self._mixture.keys @ queries[..., collapsed]
            state[..., collapsed] = filter_step(self._mixture, exponents, None).state.vector
        self.restarts += len(collapsed)
        if filtered.prior:
            self.restarts += np.count_nonzero(filtered.prior.transferred.scale == 0)
        self.states[0][...] = state[0].T


class NumpyHead:
    """For the ``members`` of a batch on a ``box`` of places, whose states come with ``ghosts`` layers.

    Attributes:
        shape: (member, *sites). Sites whose patches reach into the box surround it.
        fields: the model, for each span of rows that is handled at a time.
        earlier: (row, feature), the scaled stencils of the last step. It has no columns unless the model sees change.
    """

    def __init__(self, part: HeadPart, box: Box, members: Sequence[int], ghosts: int) -> None:
        self._part = part
        self._work = work = part.workload
        self._stencil = stencil = work.stencil
        self.shape = (len(members), *box_shape(widened(box, stencil.patch_reach * all(box_shape(box)))))
        padded = (len(members), *box_shape(widened(box, ghosts)))
        self._sites = flat_positions(padded, ghosts - stencil.patch_reach)[: math.prod(self.shape)]
        self._anchors = np.add.outer(self._sites, flat_distances(padded, stencil.owners[:, stencil.anchors[0]])).ravel()
        rows = len(self._anchors)
        self._spans = list(slices(rows, stencil.views * math.ceil(COLUMNS / stencil.views)))
        self.fields: Sequence[DensityField | MixtureField]
        if part.head.mixture:
            self.fields = [MixtureField(part, part.head.mixture, extent(span)) for span in self._spans]
        else:
            self.fields = [DensityField(part, extent(span)) for span in self._spans]
        self.earlier = np.zeros((rows, stencil.size * work.spec.conditioning.sees_change))
        if work.draws_samples:
            axes = np.meshgrid(members, *global_places(work.domain.grid, box, 0), range(stencil.views), indexing="ij")
            self._keys = mix(work.options.seed, *axes).ravel()

    def _by_the_paper(
        self, field: DensityField, scaled: Array, span: slice, step: int, draws: bool
    ) -> tuple[Array, Array | float, Array]:
        """The values, variance and novelty of some rows. In an ensemble the values are those of drawn samples."""
        head = self._part.head
        assert not isinstance(head.experts, RankOne)
        field.observe(step, scaled)
        novelty = head.novelty(scaled)
        if self._work.by_matrix:
            return field.quadratic_forms(), 0.0, novelty
        keys = mix(self._keys[span], step) if draws and self._work.draws_samples else None
        moments, sample = field.moments(keys)
        mean, variance, drawn = head.experts.read(moments, scaled, sample)
        if sample is not None and self._work.transfers:
            field.collapse(sample[:, : self._stencil.observables], head.experts.sample_variance(moments))
        return mean if drawn is None else drawn, variance, novelty

    def _as_reference_member(self, raw: Array, factors: Array) -> tuple[Array, Array]:
        """Turn ``raw`` stencils into those of a family's reference member, by the `Family.factors` (row, value).

        Returns:
            The gains (row, observable), which take that member's answers to this one's; and the coverage (row, 1).
        """
        stencil = self._stencil
        numbers, scales, term_gain, coverage = np.split(factors, [len(stencil.domain.numbers), -2, -1], axis=1)
        raw[:, : stencil.values] /= scales[:, stencil.field[: stencil.values]]
        raw[:, stencil.number_features] = numbers
        return term_gain * scales[:, stencil.targets[0] % len(stencil.domain.fields)], coverage

    def measure(self, padded: Array, valid: Array | None, factors: Array | None, step: int, draws: bool) -> Answers:
        """From the state (field, member, *padded), its ``valid`` cells, and a family's ``factors`` (value, cell)."""
        stencil = self._stencil
        head = self._part.head
        options = self._work.options
        rows = len(self._anchors)
        # Patches add up in `totals`, which is a flat (site, view, observable) with spare sites at both ends.
        distances = flat_distances(self.shape, stencil.origins)  # (view, observable, patch cell)
        per_site = stencil.views * stencil.observables
        spare = abs(distances).max() * per_site
        to_totals = spare - per_site * distances + np.arange(per_site).reshape(stencil.views, -1, 1)
        totals = np.zeros(rows * stencil.observables + 2 * spare)
        variance = np.zeros((rows, stencil.observables))
        novelty, trusted, is_valid = np.ones((3, rows, 1))
        for span, field in zip(self._spans, self.fields, strict=True):
            sites = self._sites[span.start // stencil.views : span.stop // stencil.views]
            raw, valid_anchors = stencil.at_sites(padded, valid, sites)
            raw = raw.reshape(-1, stencil.size)
            if valid_anchors is not None:
                is_valid[span, 0] = valid_anchors.ravel()
            gains, coverage = np.ones((2, 1, 1))
            if factors is not None:
                gains, coverage = self._as_reference_member(raw, factors[:, self._anchors[span]].T)
            scaled = head.kernel.scaling(raw) * is_valid[span]
            if isinstance(field, MixtureField):
                values, variance[span], novelty[span, 0] = field.answer(scaled, self.earlier[span] if step else scaled)
            else:
                values, variance[span], novelty[span, 0] = self._by_the_paper(field, scaled, span, step, draws)
            self.earlier[span] = scaled[:, : self.earlier.shape[1]]
            if self._part.roughness:
                share = self._part.roughness.share(raw)
                gains = gains * share
                novelty[span] *= share > 0
            if options.limiter:
                trusted[span] = trust(novelty[span], options) * coverage
            variance[span] *= gains**2
            gains = gains * trusted[span] * is_valid[span]
            patches = values.reshape(len(raw), stencil.observables, -1) * gains[:, :, None]
            sums = np.bincount(np.add.outer(per_site * np.arange(len(sites)), to_totals).ravel(), patches.ravel())
            totals[span.start * stencil.observables :][: len(sums)] += sums
        unit = head.experts.unit
        values = head.experts.offset + unit * totals[spare : len(totals) - spare].reshape(variance.shape)
        return Answers(*map(self._at_places, (values, unit**2 * variance, novelty * is_valid, trusted)))

    def _at_places(self, values: Array) -> Array:
        """Leave out the sites around the box."""
        reach = self._stencil.patch_reach
        count = values.shape[-1]
        inside = (slice(None), *(slice(reach, n - reach) for n in self.shape[1:]))
        return values.reshape(*self.shape, self._stencil.views, count)[inside].reshape(-1, count)

    def density(self) -> dict[int, Array]:
        """For each of this rank's blocks, the states (member, *sites, view, function)."""
        found = {}
        for i, shard in enumerate(self._part.shards):
            functions = len(shard.uninformative)
            states = np.concatenate([np.zeros((0, functions)), *(field.states[i] for field in self.fields)])
            found[shard.block] = states.reshape(*self.shape, self._stencil.views, functions)
        return found

    def restore(self, density: dict[int, Array]) -> None:
        for i, shard in enumerate(self._part.shards):
            if shard.block in density:
                states = density[shard.block].reshape(-1, len(shard.uninformative))
                for span, field in zip(self._spans, self.fields, strict=True):
                    field.states[i][...] = states[span]
