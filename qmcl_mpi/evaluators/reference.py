"""The closure in NumPy. It is the reference for the compiled evaluator, and serves the models that ranks share."""

from collections.abc import Callable, Sequence

import numpy as np

from ..base import Array
from ..domain.estimate import Estimate
from ..model.noise import Noise, Residual
from ..model.shards import ModelPart
from ..native.library import NUMPY
from ..parallel.partition import Box, box_shape, inner, widened
from .reference_head import NumpyHead


class NumpyEngine:
    """An `Engine`. A model with several heads has one block in each."""

    path = NUMPY

    def __init__(self, part: ModelPart, box: Box, members: Sequence[int]) -> None:
        self._part, self._work, self._spec = part, part.workload, part.model.spec
        self._shape = (len(members), *box_shape(box))
        self._padded_shape = (len(members), *box_shape(widened(box, self._spec.reach)))
        self._heads = [NumpyHead(head, box, members, self._spec.reach) for head in part.heads]
        self._valid: Array | None = None
        self._factors: Array | None = None
        if self._spec.domain.family:
            self.set_factors(self._spec.domain.factors().reshape(-1, *[1] * len(self._shape)))
        self._residual = None
        if self._work.draws_residual:
            noise = part.model.noise or Noise.white(self._spec.domain)
            self._residual = Residual(noise, self._spec.domain.grid, box, members, self._work.options.seed)

    @property
    def restarts(self) -> int:
        return sum(field.restarts for head in self._heads for field in head.fields)

    def set_mask(self, valid: Array) -> None:
        self._valid = None if valid.all() else np.ascontiguousarray(valid)

    def set_factors(self, factors: Array) -> None:
        self._factors = np.broadcast_to(factors, (len(factors), *self._padded_shape)).reshape(len(factors), -1)

    def measure(self, arriving: Callable[[], Array], step: int, warmed: int, draws: bool) -> Estimate:
        work, domain, shape = self._work, self._spec.domain, self._shape
        for field in (field for head in self._heads for field in head.fields):
            field.prepare(step)  # needs no neighbour, so it hides the exchange
        padded = np.ascontiguousarray(arriving())
        valid = domain.valid_in(padded) if domain.mask else self._valid
        by_term, novelty = np.zeros((4, len(domain.terms), *shape)), np.zeros(shape)
        terms, variance, distrust, deviation = by_term
        for head, stencil in zip(self._heads, self._spec.stencils, strict=True):
            answers = head.measure(padded, valid, self._factors, step, draws)
            terms += (stencil.first if work.draws_samples else stencil.mean)(answers.values, shape)
            variance += stencil.mean_variance(answers.variance, shape)
            distrust += stencil.mean_variance(np.broadcast_to(1 - answers.trust, answers.values.shape), shape)
            deviation += stencil.mean_variance(answers.trust * np.sqrt(answers.variance), shape)
            np.maximum(novelty, answers.novelty.reshape(*shape, stencil.views).max(axis=-1), out=novelty)
        is_valid = np.ones(shape) if valid is None else inner(valid, domain.grid.ndim, self._spec.reach)
        if valid is not None:
            by_term *= domain.valid_terms(valid, self._spec.reach, on_coasts=self._spec.refinement is not None)
        if draws and self._residual is not None:
            self._residual.draw(step, work.hold, afresh=step == warmed)
            terms += self._residual.scaled * deviation
        if self._spec.centred:
            self._remove_means(terms, is_valid)
        return Estimate(
            terms,
            variance if work.options.uncertainty else None,
            novelty * is_valid,
            distrust if work.hands_over else None,
        )

    def _remove_means(self, terms: Array, is_valid: Array) -> None:
        centred, space = list(self._spec.centred), tuple(range(2, terms.ndim))
        sums = self._part.grid.cells.sum(
            np.concatenate([terms[centred], is_valid[None]]).sum(axis=space, keepdims=True)
        )
        terms[centred] -= sums[:-1] / np.maximum(sums[-1], 1) * is_valid

    def density(self) -> dict[int, Array]:
        return {i + block: states for i, head in enumerate(self._heads) for block, states in head.density().items()}

    def traces(self) -> dict[str, Array]:
        found = {}
        if self._spec.conditioning.sees_change:
            views = self._spec.stencil.views
            by_head = [head.earlier.reshape(*head.shape, views * head.earlier.shape[1]) for head in self._heads]
            found["last_stencil"] = np.concatenate(by_head, axis=-1)
        if self._residual is not None:
            found["residual"] = np.moveaxis(self._residual.values, 0, -1)
        return found

    def restore(self, density: dict[int, Array], traces: dict[str, Array]) -> None:
        first = 0
        for i, head in enumerate(self._heads):
            head.restore({block - i: states for block, states in density.items()})
            if "last_stencil" in traces:
                count = self._spec.stencil.views * head.earlier.shape[1]
                head.earlier[...] = traces["last_stencil"][..., first : first + count].reshape(head.earlier.shape)
                first += count
        if self._residual is not None and "residual" in traces:
            self._residual.values = np.moveaxis(traces["residual"], -1, 0)
