"""One head in NumPy, with a row of its arrays for each member, site and view."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..domain.stencil import flat_distances, flat_positions
from ..kernels.softmax import group_softmax_in_place
from ..model.experts import RankOne, sharpness_of
from ..model.features import JumpKernel
from ..model.layout import COLUMNS
from ..model.novelty import AnchorNovelty, magnitudes, trust
from ..model.shards import HeadPart
from ..paper.density import DensityField
from ..parallel.partition import Box, box_shape, widened
from ..parallel.sampling import mix


@dataclass(frozen=True)
class Answers:
    """Each is (place × view, observable), with a single column for the last two. The values have faded."""

    values: Array
    variance: Array
    novelty: Array
    trust: Array


@dataclass(frozen=True)
class _Member:
    """`Family.factors` at some rows, each (row, value). The gains take the reference member's answers to this one's."""

    numbers: Array
    scales: Array  # of the stencil's values
    gains: Array
    coverage: Array


class NumpyHead:
    """For the ``members`` of a batch on a ``box`` of places, whose states come with ``ghosts`` layers."""

    def __init__(self, part: HeadPart, box: Box, members: Sequence[int], ghosts: int) -> None:
        self._part, self._work, self._stencil = part, part.workload, part.workload.stencil
        stencil, grid, around = self._stencil, self._work.domain.grid, widened(box, self._stencil.patch_reach)
        self.shape = (len(members), *box_shape(around if all(box_shape(box)) else box))  # of the sites
        padded = (len(members), *box_shape(widened(box, ghosts)))
        self._sites = flat_positions(padded, ghosts - stencil.patch_reach)[: math.prod(self.shape)]
        self._to_anchors = flat_distances(padded, stencil.owners[:, stencil.anchors[0]])  # per view
        rows = len(self._sites) * stencil.views
        self._spans = list(slices(rows, math.ceil(rows / max(1, math.ceil(rows / COLUMNS)))))
        self.fields = [DensityField(part, span.stop - span.start) for span in self._spans]
        self.earlier = np.zeros((rows, stencil.size * self._work.spec.conditioning.sees_change))
        if self._work.draws_samples:
            places = [np.arange(own.start, own.stop) for own in box]
            places = [at % n if wraps else at for at, n, wraps in zip(places, grid.cells, grid.periodic, strict=True)]
            spans = np.meshgrid(members, *places, range(stencil.views), indexing="ij")
            self._keys = mix(self._work.options.seed, *spans).ravel()

    def _member(self, factors: Array, span: slice) -> _Member:
        stencil = self._stencil
        site, view = np.divmod(np.arange(span.start, span.stop), stencil.views)
        own, count = factors[:, self._sites[site] + self._to_anchors[view]].T, len(stencil.domain.numbers)
        numbers, scales, term_gain, coverage = np.split(own, [count, -2, -1], axis=1)
        observed = stencil.targets[0] % len(stencil.domain.fields)
        return _Member(numbers, scales[:, stencil.field[: stencil.values]], term_gain * scales[:, observed], coverage)

    def _scaled(
        self, padded: Array, valid: Array | None, member: _Member | None, span: slice
    ) -> tuple[Array, Array | float, Array | float]:
        """The stencils of some rows, which are zero on land; which are not on land; and their `Roughness.share`."""
        views = self._stencil.views
        raw, is_valid = self._stencil.at_sites(padded, valid, self._sites[span.start // views : -(-span.stop // views)])
        rows = slice(span.start % views, span.start % views + span.stop - span.start)
        raw, roughness = raw.reshape(-1, self._stencil.size)[rows], self._part.roughness
        if member is not None:
            raw[:, : self._stencil.values] /= member.scales
            raw[:, self._stencil.number_features] = member.numbers
        scaled, share = self._part.head.kernel.scaling(raw), 1.0 if roughness is None else roughness.share(raw)
        kept = 1.0 if is_valid is None else is_valid.reshape(-1, 1)[rows]
        return scaled if is_valid is None else scaled * kept, kept, share

    def _with_change(self, stencils: Array, span: slice, step: int) -> Array:
        kernel = self._part.head.kernel
        if not isinstance(kernel, JumpKernel) or kernel.change_matrix is None:
            return stencils
        seen = kernel.with_change(stencils, self.earlier[span] if step else stencils)
        self.earlier[span] = stencils
        return seen

    def _answer(self, field: DensityField, seen: Array, keys: Array | None) -> tuple[Array, Array | float, Array]:
        """The values, variance and novelty of some rows. With ``keys``, the values are those of drawn samples."""
        head, work, present = self._part.head, self._work, seen[:, : self._stencil.size]
        if isinstance(head.experts, RankOne):
            assert isinstance(head.kernel, JumpKernel)
            queries = head.kernel.queries(seen)
            weights = 2 * queries @ self._part.shards[0].keys.T
            size, sharpness = head.kernel.query.size(present), sharpness_of(weights)
            if work.transfers:
                weights = np.hstack([panel for _, _, panel in field.weights()])
            else:
                group_softmax_in_place(weights, head.experts.groups)
            values, variance = head.experts.read(weights / weights.sum(axis=1, keepdims=True), queries, size, sharpness)
            return (
                values,
                variance,
                head.novelty(magnitudes(self._stencil, head.kernel.query, queries, size, sharpness)),
            )
        assert isinstance(head.novelty, AnchorNovelty)
        if work.by_matrix:
            return field.quadratic_forms(), 0.0, head.novelty(present)
        moments, sample = field.moments(keys)
        mean, variance, drawn = head.experts.read(moments, seen, sample)
        if sample is not None and work.transfers:
            field.collapse(sample[:, : self._stencil.observables], head.experts.sample_variance(moments))
        return mean if drawn is None else drawn, variance, head.novelty(present)

    def _scatter(self, totals: Array, values: Array, span: slice) -> None:
        """Add the patches of some rows to the ``totals``, (site, view, observable), with spare sites at both ends."""
        stencil = self._stencil
        site, view = np.divmod(np.arange(span.start, span.stop), stencil.views)
        spare = (len(totals) - len(self._sites)) // 2
        places = spare + site[:, None, None] - flat_distances(self.shape, stencil.origins)[view]
        observable = np.arange(stencil.observables)[:, None]
        at = (places * stencil.views + view[:, None, None]) * stencil.observables + observable
        sums = np.bincount(at.ravel() - at.min(), values.ravel())
        totals.ravel()[at.min() : at.min() + len(sums)] += sums

    def measure(self, padded: Array, valid: Array | None, factors: Array | None, step: int, draws: bool) -> Answers:
        stencil, work, experts = self._stencil, self._work, self._part.head.experts
        sites, rows = len(self._sites), len(self._sites) * stencil.views
        spare = int(abs(flat_distances(self.shape, stencil.origins)).max())
        totals = np.zeros((sites + 2 * spare, stencil.views, stencil.observables))
        variance = np.zeros((rows, stencil.observables))
        novelty, trusted = np.ones((2, rows, 1))
        for span, field in zip(self._spans, self.fields, strict=True):
            member = None if factors is None else self._member(factors, span)
            scaled, is_valid, share = self._scaled(padded, valid, member, span)
            seen = self._with_change(scaled, span, step)
            field.observe(step, seen)
            keys = mix(self._keys[span], step) if draws and work.draws_samples else None
            values, variance[span], novelty[span, 0] = self._answer(field, seen, keys)
            if self._part.roughness is not None:
                values *= share
                variance[span] *= share**2
                novelty[span] *= share > 0
            if work.options.limiter:
                trusted[span] = trust(novelty[span], work.options)
            if member is not None:
                values = values * np.repeat(member.gains, stencil.patch_cells, axis=1)
                variance[span] *= member.gains**2
                trusted[span] *= member.coverage if work.options.limiter else 1.0
            novelty[span] *= is_valid
            self._scatter(totals, values * (trusted[span] * is_valid), span)
        values = experts.offset + experts.unit * totals[spare : spare + sites]
        return Answers(*map(self._at_places, (values, experts.unit**2 * variance, novelty, trusted)))

    def _at_places(self, values: Array) -> Array:
        """Leave out the sites around the box."""
        reach, count = self._stencil.patch_reach, values.shape[-1]
        inside = (slice(None), *(slice(reach, n - reach) for n in self.shape[1:]))
        return values.reshape(*self.shape, self._stencil.views, count)[inside].reshape(-1, count)

    def density(self) -> dict[int, Array]:
        found = {}
        for i, shard in enumerate(self._part.shards):
            none = np.zeros((0, len(shard.uninformative)))
            states = np.concatenate([none, *(field.states[i] for field in self.fields)])
            found[shard.block] = states.reshape(*self.shape, self._stencil.views, len(shard.uninformative))
        return found

    def restore(self, density: dict[int, Array]) -> None:
        for i, shard in enumerate(self._part.shards):
            if shard.block in density:
                states = density[shard.block].reshape(-1, len(shard.uninformative))
                for span, field in zip(self._spans, self.fields, strict=True):
                    field.states[i] = states[span].astype(self._work.dtype)
