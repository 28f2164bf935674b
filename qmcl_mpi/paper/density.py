"""A field of pure density operators, each held as its unit vector ρ of basis coefficients."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..base import Array, slices
from ..model.features import GaussianKernel
from ..model.shards import HeadPart, Shard
from ..parallel.algebra import add_product, product
from ..parallel.sampling import uniform

LOWEST_EXPONENT = -30.0  # keeps √f and its square clear of slow subnormal numbers in single precision
COLLAPSED = 1e-8  # a state whose norm falls below this holds mostly round-off
PANEL_VALUES = 2**17  # feature values at a time, so that they stay in the cache
CLUSTER_ROWS = 256
WORTH_SKIPPING = 0.75  # gathering more than this share of the columns costs what skipping saves
RESOLUTION = 0.5  # of a measurement, over the deviation of its outcomes

Effect = Callable[[Shard, slice, slice | Array], Array]  # √f for some samples of a shard, and some columns


class DensityField:
    """``states[i]`` is (column, function) for shard i. Methods are collective over the sample axis."""

    def __init__(self, part: HeadPart, columns: int) -> None:
        self._part, self._shards, self._work = part, part.shards, part.workload
        self._projected = any(self._work.functions)
        self._rows = CLUSTER_ROWS if self._work.options.skip_below else max(256, PANEL_VALUES // columns)
        self.columns = columns
        self.states = self._uninformative(columns)
        self.restarts = 0
        self._queries = self._peak = np.zeros(0)

    def _uninformative(self, columns: int) -> list[Array]:
        return [np.tile(shard.uninformative, (columns, 1)) for shard in self._shards]

    def _panels(self) -> Iterator[tuple[int, Shard, slice]]:
        for i, shard in enumerate(self._shards):
            for rows in slices(len(shard.keys), self._rows):
                yield i, shard, rows

    def _squares(self, states: list[Array]) -> Array:
        """This rank's part of ‖ρ‖². A block's ranks all hold its state, so only the first counts it."""
        total = np.zeros(len(states[0]))
        if self._part.block_comm.is_root:
            for state in states:
                total += np.einsum("ij,ij->i", state, state)
        return total

    def _normalise(self, states: list[Array]) -> Array:
        """Scale to unit norm; collapsed columns become uninformative, and their indices are returned."""
        norm = np.sqrt(self._part.samples.sum(self._squares(states)))
        collapsed = np.flatnonzero(~(norm > COLLAPSED))
        norm[collapsed] = 1.0
        scale = (1 / norm).astype(self._work.dtype)[:, None]
        for state, shard in zip(states, self._shards, strict=True):
            state *= scale
            if len(collapsed):
                state[collapsed] = shard.uninformative
        return collapsed

    def _is_blank(self, step: int) -> bool:
        settings = self._work.spec.conditioning
        return step == 0 or (settings.memory == 0 and step % settings.every == 0)

    def prepare(self, step: int) -> None:
        """Form the prior for ``step``: transfer and, before a conditioning, forget."""
        settings = self._work.spec.conditioning
        if self._is_blank(step):
            return
        self._transfer()
        if settings.memory < 1 and step % settings.every == 0:
            for state, shard in zip(self.states, self._shards, strict=True):
                state *= settings.memory
                state += (1 - settings.memory) * shard.uninformative
            self._normalise(self.states)

    def observe(self, step: int, stencils: Array) -> None:
        """Condition on the scaled stencils, if that is due at ``step``."""
        if step % self._work.spec.conditioning.every == 0:
            self._condition(stencils, self._is_blank(step))

    def _transfer(self) -> None:
        self.states = [
            self._part.block_comm.sum(product(state[:, shard.inputs], shard.transfer.T))
            for state, shard in zip(self.states, self._shards, strict=True)
        ]
        self.restarts += len(self._normalise(self.states))

    def _condition(self, stencils: Array, blank: bool) -> None:
        kernel = self._part.head.kernel
        assert isinstance(kernel, GaussianKernel)
        queries = kernel.queries(stencils).astype(self._work.dtype, copy=False)
        # Each column's largest log-feature is divided out, so that no feature vector can vanish.
        peaks = np.full((1 + sum(1 for _ in self._panels()), self.columns), -np.inf, queries.dtype)
        for peak, (_, shard, rows) in zip(peaks[1:], self._panels(), strict=True):
            product(shard.keys[rows], queries.T).max(axis=0, out=peak)
        self._queries, self._peak = queries, self._part.samples.max(peaks.max(axis=0))
        if not self._projected:
            return
        tolerance = self._work.options.skip_below
        needed = peaks[1:] - self._peak >= 0.5 * math.log(tolerance) if tolerance else None
        priors = None if blank else self.states
        self.states = self._effect(self._root_features, priors, slice(None), needed)
        collapsed = self._normalise(self.states)
        self.restarts += len(collapsed)
        if len(collapsed) and not blank:
            fresh = self._effect(self._root_features, None, collapsed)
            self._normalise(fresh)
            for state, values in zip(self.states, fresh, strict=True):
                state[collapsed] = values

    def _root_features(self, shard: Shard, rows: slice, columns: slice | Array) -> Array:
        values = product(self._queries[columns], shard.keys[rows].T)
        values -= self._peak[columns, None]
        return np.exp(np.maximum(values, LOWEST_EXPONENT, out=values), out=values)

    def collapse(self, outcomes: Array, variance: Array) -> None:
        """Condition on measured fluxes (column, observable), which had this ``variance`` under the state."""
        sharpness = (1 / (4 * RESOLUTION**2 * variance + 1e-12 * outcomes**2 + 1e-30)).astype(self._work.dtype)

        def likeness(shard: Shard, rows: slice, columns: slice | Array) -> Array:
            gaps = shard.table[None, rows, 1 : 1 + outcomes.shape[1]] - outcomes[:, None]
            exponents = -np.einsum("csk,ck->cs", gaps**2, sharpness)
            return np.exp(np.maximum(exponents, LOWEST_EXPONENT)).astype(self._work.dtype)

        self.states = self._effect(likeness, self.states, slice(None))
        self.restarts += len(self._normalise(self.states))

    def _effect(
        self, root: Effect, priors: list[Array] | None, columns: slice | Array, needed: Array | None = None
    ) -> list[Array]:
        """Φᵀ(√f ⊙ Φρ), with no effect matrix; ``priors`` of None stands for the uninformative state."""
        count = len(np.arange(self.columns)[columns])
        results = [np.zeros((count, shard.basis.shape[1]), self._work.dtype) for shard in self._shards]
        for panel, (i, shard, rows) in enumerate(self._panels()):
            some = needed is not None and needed[panel].mean() < WORTH_SKIPPING
            chosen = np.flatnonzero(needed[panel]) if needed is not None and some else columns
            values, basis = root(shard, rows, chosen), shard.basis[rows]
            values *= shard.root_weight[rows] if priors is None else product(priors[i][chosen], basis.T)
            if some:
                results[i][chosen] += product(values, basis)
            else:
                add_product(results[i], values, basis)
        return [self._part.block_comm.sum(result) for result in results]

    def weights(self) -> Iterator[tuple[Shard, slice, Array]]:
        """Panels (column, sample) of (Φρ)², each sample's probability up to a factor. Not collective."""
        for i, shard, rows in self._panels():
            if self._projected:
                amplitude = product(self.states[i], shard.basis[rows].T)
            else:
                amplitude = self._root_features(shard, rows, slice(None))
                amplitude *= shard.root_weight[rows]
            yield shard, rows, np.square(amplitude, out=amplitude)

    def quadratic_forms(self) -> Array:
        """ρᵀAρ for each observable, from one triangle of A."""
        count = self._work.stencil.observables
        total = np.zeros((self.columns, 1 + count))
        total[:, 0] = self._squares(self.states)
        for state, shard in zip(self.states, self._shards, strict=True):
            for rows, tile in shard.tiles:
                applied = product(state[:, rows.start :], tile.T).reshape(self.columns, count, -1)
                total[:, 1:] += np.einsum("ckr,cr->ck", applied, state[:, rows])
        self._part.samples.sum(total)
        return total[:, 1:] / total[:, :1]

    def moments(self, keys: Array | None = None) -> tuple[Array, Array | None]:
        """The table's expectations and, given one random key per column, the row of a drawn sample.

        The draw is a race of exponential clocks, so it does not depend on how the samples are sharded.
        """
        total = np.zeros((self.columns, 1 + self._work.experts.width))
        best, drawn = np.full(self.columns, -1.0), np.zeros_like(total) if keys is not None else total
        for shard, rows, weights in self.weights():
            total += product(weights, shard.table[rows])
            if keys is not None:
                speed = weights / -np.log(uniform(keys[:, None], shard.ids[rows]))
                ahead = speed.max(axis=1) > best
                best[ahead] = speed.max(axis=1)[ahead]
                drawn[ahead] = shard.table[rows][speed.argmax(1)[ahead]]
        comm = self._part.samples
        moments = comm.sum(total)[:, 1:] / total[:, :1]
        if keys is None:
            return moments, None
        drawn[best < comm.max(best.copy())] = 0.0
        return moments, comm.sum(drawn)[:, 1:] / drawn[:, :1]
