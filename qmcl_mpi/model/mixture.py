"""The learnt model, a mixture of experts: its forward pass and its gradient. It is the reference for the C library.

    scaled stencil → query q → weights w → answer = Σᵢ wᵢ (the answer of expert i)

Training and the NumPy evaluator both call `forward`. Nothing here holds state: what a step remembers is passed to the
next. Arrays are (window, value, site), and no operation mixes windows or sites. Each gradient follows its function.
The gradient of one of the mixture's arrays is summed over the sites, and so has a leading axis of windows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base import Array
from .features import Features, Seen, SeenGradient

# Exponents are cut off this far below the largest, since subnormal numbers are slow.
LOWEST_EXPONENT = -30.0
LOWEST_SINGLE_EXPONENT = -18.0  # of an amplitude in single precision, whose gradient goes with its square
COLLAPSED = 1e-8  # a state whose norm falls below this holds mostly round-off
TINY = 1e-30  # keeps the sum of weights that have all vanished from being zero


@dataclass(frozen=True)
class Mixture:
    """The experts are linear maps or, with ``patches``, of rank one. With a ``basis`` the weights have memory.

    Attributes:
        keys: (expert, query). The exponents of the weights are ``keys @ query``.
        table: (observable, regressor, expert) for linear experts, and (expert, query) with patches.
        patches: (observable × patch cell, expert).
        growth: patches grow with the size of the jumps to this power.
        groups: without memory, experts compete in so many groups, each with the same share of the weight.
        basis: Φ, (expert, function).
        transfer: P, (function, function).
        uninformative: the state that knows nothing, (function,).
        fading: μ, the share of the transferred state in the prior.
    """

    features: Features
    keys: Array
    table: Array
    patches: Array | None = None
    growth: float = 1.0
    groups: int = 1
    basis: Array | None = None
    transfer: Array | None = None
    uninformative: Array | None = None
    fading: float = 0.0

    @property
    def functions(self) -> int:
        """The size of the memory."""
        return 0 if self.basis is None else self.basis.shape[1]

    def sharpness(self, queries: Array) -> Array:
        """The RMS of the exponents, from (site, query) to (site, 1)."""
        return np.sqrt(np.mean(np.square(queries @ self.keys.T), axis=1, keepdims=True))


def _dot(left: Array, right: Array) -> Array:
    """At each site: (window, 1, site)."""
    return np.einsum("wvs,wvs->ws", left, right)[:, None]


def _outer(left: Array, right: Array) -> Array:
    """Summed over the sites: (window, left value, right value)."""
    return left @ right.swapaxes(1, 2)


def _by_group(values: Array, groups: int) -> Array:
    """(window, group, expert in the group, site)."""
    return values.reshape(len(values), groups, values.shape[1] // groups, values.shape[2])


def _exponential(exponents: Array, lowest: float) -> Array:
    """exp(exponents), over the largest among the experts. The result overwrites the exponents."""
    exponents -= exponents.max(axis=-2, keepdims=True)
    np.maximum(exponents, lowest, out=exponents)
    return np.exp(exponents, out=exponents)


def softmax(exponents: Array, groups: int) -> Array:
    """Weights ∝ exp(exponents), which sum to 1 / groups in each group. They overwrite the exponents."""
    weights = _exponential(_by_group(exponents, groups), LOWEST_EXPONENT)
    weights *= 1 / groups / weights.sum(axis=2, keepdims=True)
    return weights.reshape(exponents.shape)


def centred(grad_weights: Array, weights: Array, groups: int) -> Array:
    """A gradient less its weighted mean in each group, since a group's total weight is fixed. It is overwritten.

    The result times the weights is the gradient of the exponents of a `softmax`.
    """
    grouped = _by_group(grad_weights, groups)
    grouped -= groups * np.einsum("wges,wges->wgs", grouped, _by_group(weights, groups))[:, :, None]
    return grouped.reshape(weights.shape)


class State(NamedTuple):
    """A pure density operator at each site."""

    vector: Array  # (window, function, site), of unit length
    scale: Array  # (window, 1, site): the factor that gave it that length, or 0 where it had collapsed


def _normalised(vectors: Array, uninformative: Array) -> State:
    """Those that have collapsed, or hold NaN, become uninformative."""
    length = np.sqrt(_dot(vectors, vectors))
    is_sound = length > COLLAPSED
    scale = is_sound / np.fmax(length, COLLAPSED)
    return State(np.where(is_sound, vectors * scale, uninformative[:, None]), scale)


class Prior(NamedTuple):
    earlier: Array  # the state that the last step left
    transferred: State  # t
    vector: Array  # ρ


class Filtered(NamedTuple):
    prior: Prior | None  # None in the first step
    effect: Array
    amplitude: Array  # b
    total: Array  # ‖b‖²
    state: State  # for the next step


def filter_step(mixture: Mixture, exponents: Array, earlier: Array | None) -> Filtered:
    """The density operator as a filter. From the ``earlier`` state σ and the uninformative state 1,

        t ∝ Pσ,        ρ = μ t + (1 - μ) 1,        b = exp(exponents / 2) ⊙ Φρ,        σ ← Φᵀb,

    where t and σ are scaled to unit length. The weights are b² / ‖b‖². The first step has no σ, and takes Φρ = 1.
    The exponents are overwritten.
    """
    assert mixture.basis is not None and mixture.uninformative is not None
    lowest = LOWEST_EXPONENT
    if exponents.dtype == np.float32:
        lowest = LOWEST_SINGLE_EXPONENT
    exponents *= 0.5
    effect = _exponential(exponents, lowest)
    amplitude = effect
    prior = None
    if earlier is not None:
        transferred = _normalised(mixture.transfer @ earlier, mixture.uninformative)
        forgotten = (1 - mixture.fading) * mixture.uninformative[:, None]
        prior = Prior(earlier, transferred, mixture.fading * transferred.vector + forgotten)
        amplitude = mixture.basis @ prior.vector
        amplitude *= effect
    state = _normalised(mixture.basis.T @ amplitude, mixture.uninformative)
    return Filtered(prior, effect, amplitude, _dot(amplitude, amplitude) + TINY, state)


def filter_gradient(
    mixture: Mixture, step: Filtered, grad_weights: Array | float, grad_state: Array | None, sums: dict[str, Array]
) -> tuple[Array, Array | None]:
    """The gradients of the exponents and of the earlier state. Those of "basis" and "transfer" are added to ``sums``.

    ``grad_weights`` is `centred`. ``grad_state`` comes from the next step, if there is one. That step does not depend
    on the state's length, so this gradient has no part along the state.
    """
    assert mixture.basis is not None and mixture.transfer is not None
    # This is half the gradient of the amplitude, as the effect has half the exponents.
    half = step.amplitude * (1 / step.total)
    half *= grad_weights
    if grad_state is not None:
        grad_projection = grad_state * step.state.scale
        sums["basis"] += _outer(step.amplitude, grad_projection)
        half += mixture.basis @ (0.5 * grad_projection)
    grad_exponents = half * step.amplitude
    if step.prior is None:
        return grad_exponents, None
    half *= step.effect
    sums["basis"] += 2 * _outer(half, step.prior.vector)
    grad_prior = 2 * mixture.basis.T @ half
    transferred, scale = step.prior.transferred
    grad_transferred = mixture.fading * scale * (grad_prior - transferred * _dot(transferred, grad_prior))
    sums["transfer"] += _outer(grad_transferred, step.prior.earlier)
    return grad_exponents, mixture.transfer.T @ grad_transferred


def linear_experts(table: Array, weights: Array, regressors: Array) -> tuple[Array, Array]:
    """The answers Σᵢ wᵢ Bᵢ x, and the coefficients Σᵢ wᵢ Bᵢ as (window, observable, regressor, site)."""
    coefficients = table.reshape(-1, table.shape[2]) @ weights
    coefficients = coefficients.reshape(len(weights), *table.shape[:2], -1)
    return np.einsum("wors,wrs->wos", coefficients, regressors), coefficients


def linear_gradient(table: Array, weights: Array, regressors: Array, grad_answers: Array) -> tuple[Array, Array]:
    """The gradients of the weights and of the table."""
    rows = table.reshape(-1, table.shape[2])
    grad_coefficients = (grad_answers[:, :, None] * regressors[:, None]).reshape(len(weights), len(rows), -1)
    return rows.T @ grad_coefficients, _outer(grad_coefficients, weights).reshape(-1, *table.shape)


def regressor_gradient(coefficients: Array, grad_answers: Array) -> Array:
    return np.einsum("wors,wos->wrs", coefficients, grad_answers)


class Pass(NamedTuple):
    """The answers of one step, with all that their gradient needs."""

    seen: Seen
    filtered: Filtered | None
    weights: Array  # (window, expert, site)
    factors: Array  # the coefficients of `linear_experts`, or the strengths of the patches
    answers: Array  # (window, observable × patch cell, site)


def forward(mixture: Mixture, seen: Seen, earlier: Array | None = None) -> Pass:
    """One step, from what `Features.forward` has ``seen``, and the ``earlier`` state of the memory if there is one.

    An expert with a patch answers s^growth (table @ q)ᵢ patchᵢ, where s is the size of the jumps.
    """
    exponents = mixture.keys @ seen.queries
    filtered = None
    if mixture.basis is None:
        weights = softmax(exponents, mixture.groups)
    else:
        filtered = filter_step(mixture, exponents, earlier)
        weights = np.square(filtered.amplitude)
        weights *= 1 / filtered.total
    if mixture.patches is None:
        answers, factors = linear_experts(mixture.table, weights, seen.regressors)
    else:
        factors = mixture.table @ seen.queries
        answers = mixture.patches @ (weights * factors) * seen.size**mixture.growth
    return Pass(seen, filtered, weights, factors, answers)


class Gradient(NamedTuple):
    answers: Array
    strengths: Array | None  # of the patches
    exponents: Array
    earlier: Array | None  # of the state that the step began with


def backward(
    mixture: Mixture, step: Pass, grad_answers: Array, grad_state: Array | None, sums: dict[str, Array]
) -> Gradient:
    """The gradient of `forward`. Those of the mixture's arrays are added to ``sums``, under the arrays' names."""
    seen = step.seen
    grad_strengths = None
    if mixture.patches is None:
        grad_weights, grad_table = linear_gradient(mixture.table, step.weights, seen.regressors, grad_answers)
        grad_weights -= _dot(grad_answers, step.answers)  # as `centred` does, with less arithmetic
    else:
        grown = grad_answers * seen.size**mixture.growth
        sums["patches"] += _outer(grown, step.weights * step.factors)
        grad_weights = mixture.patches.T @ grown
        grad_strengths = grad_weights * step.weights
        grad_table = _outer(grad_strengths, seen.queries)
        grad_weights *= step.factors
        grad_weights = centred(grad_weights, step.weights, mixture.groups)
    sums["table"] += grad_table
    if step.filtered is None:
        grad_exponents = np.multiply(grad_weights, step.weights, out=grad_weights)
    else:
        grad_exponents, grad_state = filter_gradient(mixture, step.filtered, grad_weights, grad_state, sums)
    sums["keys"] += _outer(grad_exponents, seen.queries)
    return Gradient(grad_answers, grad_strengths, grad_exponents, grad_state)


def seen_gradient(mixture: Mixture, step: Pass, gradient: Gradient) -> SeenGradient:
    """The rest of `backward`, for `Features.backward`. A step that starts from the truth does not need it."""
    grad_queries = mixture.keys.T @ gradient.exponents
    if gradient.strengths is None:
        return SeenGradient(grad_queries, regressor_gradient(step.factors, gradient.answers))
    grad_queries += mixture.table.T @ gradient.strengths
    return SeenGradient(grad_queries, log_size=mixture.growth * _dot(gradient.answers, step.answers))
