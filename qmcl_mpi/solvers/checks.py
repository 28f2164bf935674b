"""Whether a user's `Solver` keeps its side of the contract, as a few true steps show."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base import Array, percent
from ..domain.domain import Domain
from ..equations.frameworks import differentiates_itself
from ..equations.solver import Solver
from ..errors import InputError
from .black_box import black_box
from .failures import CallError
from .symmetry_check import check_solver_symmetries

NUDGE = 3e-3  # of a field's spread: far above the round-off of single precision, and still nearly linear
ROUND_OFF = 1e-5  # likewise
UNREPEATABLE, MIXED = 1e-3, 0.2  # of the solver's own error in a step; a batch may set the length of inner steps
FORCING_GAINS, IGNORED = (0.2, 2.0), 1e-3  # what a step makes of a smooth forcing, over the time step times that
PACES, ALIGNED = (0.7, 1.4), 0.9  # the solver's change over the data's, and the cosine from which that ratio tells
LONG_WAVES = 2.0  # cells: the width of a smoothing that hides what a coarse scheme gets wrong
UNCONSERVED = 0.05  # of the solver's squared error
WRONG_ADJOINT = 0.2
SEAM = 10.0  # how much more the ends of a periodic axis may differ than other cells


@dataclass
class _Trial:
    """``now`` and ``later`` are true states one step apart. Changes are measured in each field's ``unit``."""

    solver: Solver
    domain: Domain
    now: Array
    later: Array

    def __post_init__(self) -> None:
        self.name, self.box = type(self.solver).__name__, black_box(self.solver, self.domain)
        self.call = f"{self.name}.advance"
        self.departure = self.now - self.now.mean(axis=tuple(range(1, self.now.ndim)), keepdims=True)
        spread = np.sqrt(np.square(self.departure).mean(axis=tuple(range(1, self.now.ndim)), keepdims=True))
        self.unit, self.no_forcing = np.where(spread > 0, spread, 1.0), np.zeros_like(self.now)
        self.unclosed = self.advance(self.now, self.no_forcing)
        self.gap = self.scaled(self.later - self.unclosed)
        self.round_off = ROUND_OFF * _rms(self.scaled(self.now))

    def advance(self, state: Array, forcing: Array) -> Array:
        return self.box.strictly("advance", state, forcing)[0]

    def scaled(self, change: Array) -> Array:
        return (change / self.unit)[self.domain.changing]

    def unsteady(self, change: Array) -> Array:
        """Like `scaled`, and without what all the states have in common, such as the work of a steady wind."""
        return self.scaled(change - change.mean(axis=1, keepdims=True))

    def over_gap(self, change: Array) -> float:
        """The size of its `unsteady` part, over the solver's own error in a step."""
        return _rms(self.unsteady(change)) / max(_rms(self.gap), self.round_off)

    def nudge(self) -> Array:
        """It has the shape of the flow itself, which no projection or filter removes."""
        shape = np.where(abs(self.departure).max(axis=1, keepdims=True) > 0, self.departure, self.unit)
        return NUDGE * shape * self.domain.may_change(self.now)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.square(values).mean()))


def _check_repeatable(trial: _Trial, calls: int) -> None:
    """A hidden clock may be slow, so the same step is repeated for so many ``calls``."""
    trial.advance(trial.later, trial.no_forcing)
    for call in range(2, 2 + calls):
        difference = _rms(trial.scaled(trial.advance(trial.now, trial.no_forcing) - trial.unclosed))
        if difference > max(UNREPEATABLE * _rms(trial.gap), trial.round_off):
            raise InputError(
                f"{trial.call} is not repeatable: {call} calls later, the same state and forcing gave a result that "
                f"differs by {difference:.2g} of the fields' spread. It must draw no random numbers, and keep nothing "
                "of earlier steps. If it needs a clock, carry the time in one of its `derived_fields`"
            )
    for member in (0, -1):
        alone = trial.advance(trial.now[:, [member]], trial.no_forcing[:, [member]])
        if _rms(trial.scaled(alone - trial.unclosed[:, [member]])) > max(MIXED * _rms(trial.gap), trial.round_off):
            raise InputError(
                f"{trial.call} gives a state another result in a batch than alone. The batch is axis 1, and "
                "its members have nothing to do with each other"
            )


def _check_forcing(trial: _Trial) -> None:
    push = trial.nudge()
    response = trial.scaled(trial.advance(trial.now, push / trial.domain.time_step) - trial.unclosed)
    pushes, names = trial.scaled(push), [trial.domain.fields[i] for i in trial.domain.changing]
    gains = np.array([_rms(own) / _rms(pushed) for own, pushed in zip(response, pushes, strict=True)])
    if not response.any():
        raise InputError(f"{trial.call} ignores its forcing, which it must add to the rate of change")
    gain = gains.max() * np.sign(np.sum(response * pushes))
    if not (FORCING_GAINS[0] < gain and _rms(response) < FORCING_GAINS[1] * _rms(pushes)):
        raise InputError(
            f"{trial.call} does not add its forcing to the rate of change: the state moves by {gain:.3g} times "
            f"the forcing times the time step, {trial.domain.time_step:g}, and that factor should be about 1"
        )
    if gains.min() < IGNORED:
        raise InputError(
            f"{trial.call} ignores the forcing of {names[int(gains.argmin())]}. Add it to the rate of change or, if "
            "the solver derives that field from the others, name it in `derived_fields`"
        )


def _check_static_fields(trial: _Trial) -> None:
    for name in filter(None, (*trial.solver.static_fields, trial.solver.mask_field)):
        field = trial.domain.fields.index(name)
        if _rms(trial.later[field] - trial.now[field]) > ROUND_OFF * _rms(trial.now[field]):
            raise InputError(
                f"{trial.name} declares {name} as static, but it changes in the data. If `advance` works it out, "
                "name it in `derived_fields` instead"
            )


def _check_periodic(trial: _Trial) -> None:
    """On a periodic axis, moving a state by half the grid must make no special place of the ends."""
    grid = trial.domain.grid
    for axis, cells in enumerate(grid.cells):
        if not grid.periodic[axis] or cells < 8 or trial.domain.mask:
            continue
        moved = trial.advance(np.roll(trial.now, cells // 2, 2 + axis), trial.no_forcing)
        misfit = np.moveaxis(trial.unsteady(moved - np.roll(trial.unclosed, cells // 2, 2 + axis)), 2 + axis, 0)
        at_ends = _rms(misfit[[0, -1]])
        elsewhere = _rms(misfit[[cells // 4, 3 * cells // 4]])
        if at_ends > max(SEAM * elsewhere, _rms(trial.gap), trial.round_off):
            raise InputError(
                f"the grid is periodic along {grid.axes[axis]}, but {trial.call} treats its ends differently from "
                'the other cells. Say what lies there, as with grid.boundary = "wall"'
            )


def _check_time_step(trial: _Trial) -> None:
    from scipy.ndimage import gaussian_filter

    widths = [0, 0, *[LONG_WAVES] * trial.domain.grid.ndim]
    modes = ["wrap", "wrap", *("wrap" if wraps else "reflect" for wraps in trial.domain.grid.periodic)]
    own, true = (
        gaussian_filter(trial.scaled(u - trial.now), widths, mode=modes) for u in (trial.unclosed, trial.later)
    )
    if not (_rms(own) and _rms(true)):
        return
    pace = _rms(own) / _rms(true)
    if np.mean(own * true) > ALIGNED * _rms(own) * _rms(true) and not PACES[0] < pace < PACES[1]:
        raise InputError(
            f"{trial.call} does not fit the data's time step, {trial.domain.time_step:g}: it moves the state "
            f"{pace:.2g} times as far as the data do. It must advance by that step. If that lack is what the "
            "closure should learn, set its `check_time_step` to false"
        )


def _check_conservation(trial: _Trial) -> list[str]:
    if trial.domain.grid.lets_through:
        return []
    means = trial.gap.mean(axis=tuple(range(2, trial.gap.ndim)))
    through_walls = [i for axis, wraps in enumerate(trial.domain.grid.periodic) if not wraps for i in _odd(trial, axis)]
    means[[own in through_walls for own in trial.domain.changing]] = 0.0
    if trial.domain.form != "flux" or _rms(means) ** 2 <= UNCONSERVED * _rms(trial.gap) ** 2 or _rms(means) < ROUND_OFF:
        return []
    return [
        f"{percent(_rms(means) ** 2 / _rms(trial.gap) ** 2)} of the squared error of {trial.call} lies in the "
        'fields\' means, which no flux can change; try form = "tendency"'
    ]


def _odd(trial: _Trial, axis: int) -> list[int]:
    """A wall may push on these fields."""
    return [i for i, sign in enumerate(trial.domain.parity[axis]) if sign < 0]


def _check_derivative(trial: _Trial) -> None:
    """That of JAX or PyTorch is exact, so it need only exist."""
    try:
        trial.box.strictly("adjoint", trial.now, trial.no_forcing, trial.nudge())
    except CallError as error:
        reason = str(error).removeprefix(f"{trial.name}.adjoint ")
        raise InputError(
            f"{trial.name}.step has no derivative on true states: taking one {reason}. Mend it, or set "
            "`has_adjoint = False` in the class, since training does not need one"
        ) from None


def _check_adjoint(trial: _Trial) -> None:
    """For a change d of an input, and the change r of the result that it causes, r · r = adjoint(r) · d."""
    push = np.roll(trial.nudge(), 1, axis=-1) * trial.domain.may_change(trial.now)
    for which, name in enumerate(("state", "forcing")):
        change = np.zeros((2, *push.shape))
        change[which] = push / trial.domain.time_step**which
        higher, lower = (trial.advance(trial.now + sign * change[0], sign * change[1]) for sign in (1, -1))
        response = (higher - lower) / 2
        gradient = trial.box.strictly("adjoint", trial.now, trial.no_forcing, response / trial.unit**2)[which]
        ratio = np.sum(gradient * change[which]) / np.sum(np.square(response / trial.unit))
        if not abs(ratio - 1) < WRONG_ADJOINT:
            raise InputError(
                f"{trial.name}.adjoint is wrong: its gradient of the {name} is {ratio:.3g} times what finite "
                "differences of `advance` give. Mend it, or remove it, since training does not need one"
            )


def check_solver(
    solver: Solver,
    domain: Domain,
    now: Array,
    later: Array,
    calls: int = 1,
    is_symmetric: bool = True,
) -> list[str]:
    """On a batch of true states, and those one step later. Returns warnings. Not collective.

    The solver must repeat itself over so many ``calls``, and keep the symmetries that it declares
    if the closure ``is_symmetric``.
    """
    try:
        trial = _Trial(solver, domain, now, later)
        _check_repeatable(trial, calls)
        if solver.check_time_step:
            _check_time_step(trial)
        _check_forcing(trial)
        _check_static_fields(trial)
        _check_periodic(trial)
        if is_symmetric:
            check_solver_symmetries(solver, domain, now, partial(trial.advance, forcing=0 * now), trial.over_gap)
        if solver.has_adjoint and differentiates_itself(solver):
            _check_derivative(trial)
        elif solver.has_adjoint:
            _check_adjoint(trial)
    except CallError as error:
        raise InputError(f"on true states of the shape {now.shape}, {error}") from None
    return _check_conservation(trial)
