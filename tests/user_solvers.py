"""Solvers as users might write them, and some that misbehave."""

import os
import signal
import subprocess
import time
from functools import cached_property
from pathlib import Path

import numpy as np

import qmcl_mpi

NAME = f"{__file__}:"


def waves(value, x, length=2 * np.pi):
    rng = np.random.default_rng(int(value))
    return sum(rng.normal() / k * np.sin(2 * np.pi * (k * x / length + rng.random())) for k in (1, 2, 3))


class Burgers(qmcl_mpi.Solver):
    """Upwind differences, and implicit diffusion through the FFT."""

    mirror = {0: ("u",)}  # noqa: RUF012
    viscosity: float = 0.02

    def advance(self, state, forcing):
        flux = np.maximum(np.roll(state, 1, -1), 0) ** 2 / 2 + np.minimum(state, 0) ** 2 / 2
        explicit = state + self.time_step * (forcing - (np.roll(flux, -1, -1) - flux) / self.spacing[0])
        self.wavenumbers = 2 * np.pi * np.fft.rfftfreq(state.shape[-1], self.spacing[0])
        return np.fft.irfft(np.fft.rfft(explicit) / (1 + self.time_step * self.viscosity * self.wavenumbers**2))

    def initial(self, value, x):
        return [0.6 * waves(value, x)]


class Sampled(Burgers):
    def coarsen(self, state, factor):
        return state[..., ::factor]


class Refinable(Burgers):
    refinable = True


class Rigid(Refinable):
    """It is not what it says."""

    def advance(self, state, forcing):
        assert state.shape[-1] == 24, "written for 24 cells"
        return super().advance(state, forcing)


class Cubic(Burgers):
    """One Euler step of a central flux."""

    def advance(self, state, forcing):
        slope = (np.roll(state**3, -1, -1) - np.roll(state**3, 1, -1)) / (2 * self.spacing[0])
        return state + self.time_step * (forcing - 2 * slope)

    def fine(self):
        return Burgers()


class Acoustics(qmcl_mpi.Solver):
    """Linear, between walls, with a derived field."""

    fields, derived_fields = ("p", "u", "smooth"), ("smooth",)
    mirror = {0: ("u",)}  # noqa: RUF012

    def advance(self, state, forcing):
        def around(values, sign):
            padded = np.concatenate([sign * values[..., :1], values, sign * values[..., -1:]], axis=-1)
            return padded[..., :-2], padded[..., 2:]

        (p_left, p_right), (u_left, u_right) = around(state[0], 1), around(state[1], -1)
        rate = self.time_step / self.spacing[0] / 2
        p = state[0] + rate * (u_left - u_right + p_left - 2 * state[0] + p_right) + self.time_step * forcing[0]
        u = state[1] + rate * (p_left - p_right + u_left - 2 * state[1] + u_right) + self.time_step * forcing[1]
        return np.stack([p, u, sum(around(p, 1)) / 2])

    def initial(self, value, x):
        return [waves(value, x), waves(value + 7, x) * np.sin(x / 2), waves(value, x)]


class Flow(qmcl_mpi.Solver):
    """Incompressible, in 2D: one Euler step of spectral advection, and a projection."""

    fields, ndim = ("u", "v"), 2
    carries: float = 1.0

    def _operators(self, shape):
        k = np.stack(
            np.meshgrid(
                *(2 * np.pi * np.fft.fftfreq(n, d) for n, d in zip(shape, self.spacing, strict=True)), indexing="ij"
            )
        )
        k[0, shape[0] // 2], k[1, :, shape[1] // 2] = 0, 0
        return k[:, None], (k**2).sum(axis=0)

    def _settled(self, spectrum, k, squares):
        along = (k * spectrum).sum(axis=0) / np.maximum(squares, 1e-30)
        return np.fft.ifft2((spectrum - k * along) * np.exp(-0.05 * self.time_step * squares)).real

    def advance(self, state, forcing):
        k, squares = self._operators(state.shape[2:])
        advection = self.carries * (1j * k[:, None] * np.fft.fft2(state[:, None] * state)).sum(axis=0)
        return self._settled(np.fft.fft2(state + self.time_step * forcing) - self.time_step * advection, k, squares)

    def exact_adjoint(self, state, forcing, gradient):
        k, squares = self._operators(state.shape[2:])
        passed = self._settled(np.fft.fft2(gradient), k, squares)
        slopes = np.fft.ifft2(1j * k[:, None] * np.fft.fft2(passed)).real
        carried = ((slopes + slopes.swapaxes(0, 1)) * state).sum(axis=1)
        return passed + self.time_step * self.carries * carried, self.time_step * passed

    def initial(self, value, x, y):
        return [waves(value, y), waves(value + 7, x)]


class FlowWithAdjoint(Flow):
    form = "tendency"
    adjoint = Flow.exact_adjoint


class Lake(qmcl_mpi.Solver):
    """Currents that decay around an island, the faster the wider the cells."""

    fields, ndim, mask_field = ("u", "v", "water"), 2, "water"
    mirror, swap = {0: ("u",), 1: ("v",)}, ("v", "u", "water")

    def _changing(self, state):
        return self.time_step * state[2] * np.reshape([1, 1, 0], (3, 1, 1, 1))

    def advance(self, state, forcing):
        return state + self._changing(state) * (forcing - self.spacing[0] * state)

    def adjoint(self, state, forcing, gradient):
        return gradient * (1 - self.spacing[0] * self._changing(state)), gradient * self._changing(state)

    def initial(self, value, x, y):
        water = np.hypot(x - 2, y - 3) > 1
        return [waves(value, x + y) * water, waves(value + 7, x - 2 * y) * water, water]


class Harbour(Lake):
    """It takes any forcing, even on land."""

    def advance(self, state, forcing):
        return super().advance(state, 0.0) + self.time_step * forcing

    def adjoint(self, state, forcing, gradient):
        return super().adjoint(state, forcing, gradient)[0], self.time_step * gradient


class Cube(qmcl_mpi.Solver):
    """It decays as the `Lake` does."""

    ndim, mirror = 3, {2: ()}

    def advance(self, state, forcing):
        return state + self.time_step * (forcing - self.spacing[0] * state)

    def initial(self, value, x, y, z):
        return [waves(value, x + y) * np.cos(z)]


class Troubled(Burgers):
    """It fails on a state whose first value is 7, and in every so many calls."""

    time_limit = 3.0
    trouble: str = "nan"
    every: int = 10**9
    unless: str = ""  # a file whose presence mends it

    @cached_property
    def calls(self):
        return iter(range(1, 10**9))

    def advance(self, state, forcing):
        later, is_marked = super().advance(state, forcing), state[0, :, 0] == 7
        if not (is_marked.any() or next(self.calls) % self.every == 0) or Path(self.unless).is_file():
            return later
        if self.trouble == "raise":
            raise FloatingPointError("no convergence")
        if self.trouble == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.trouble == "hang":
            time.sleep(1000)
        later[0, is_marked if is_marked.any() else 0, 3] = np.nan
        return later[..., 1:] if self.trouble == "shape" else later


class Breaking(Burgers):
    """It breaks the contract in one way."""

    fault: str

    def advance(self, state, forcing):
        step = super().advance
        return {
            "random": lambda: step(state, forcing) + 0.01 * np.random.default_rng().normal(size=state.shape),
            "mixes": lambda: step(state, forcing) + 0.1 * state.mean(axis=1, keepdims=True),
            "deaf": lambda: step(state, 0 * forcing),
            "subtracts": lambda: step(state, -forcing),
            "increment": lambda: step(state, 0 * forcing) + forcing,
            "twice": lambda: step(step(state, forcing), forcing),
            "half": lambda: (state + step(state, forcing)) / 2,
            "nothing": lambda: None,
            "complex": lambda: state + 0j,
            "nan": lambda: state * np.nan,
            "raises": lambda: {}["pressure"],
            "leaks": lambda: step(state, forcing) + 0.002,
        }[self.fault]()


class Fussy(Burgers):
    """It refuses every run after a few steps."""

    def advance(self, state, forcing):
        if abs(state.mean(axis=-1)).max() > 0.01:
            raise ValueError("too heavy")
        return super().advance(state, forcing) + 0.002


class Licensed(Burgers):
    """It fails while the file ``outage`` exists."""

    outage: str = ""

    def advance(self, state, forcing):
        if Path(self.outage).is_file():
            raise OSError("the licence server does not answer")
        return super().advance(state, forcing)


class Parent(Burgers):
    """It starts a process. Then it hangs, or ends that process by TERM and returns its status."""

    time_limit = 0.5
    record: str
    hangs: bool

    def advance(self, state, forcing):
        child = subprocess.Popen(["sleep", "60"])
        with open(self.record, "a") as file:
            print(child.pid, file=file)
        if not self.hangs:
            child.terminate()
        return np.full(state.shape, child.wait())


def wind(cells):
    return np.cos(2 * np.pi * np.arange(cells) / cells + 1)


class Windy(Burgers):
    def advance(self, state, forcing):
        return super().advance(state, forcing + wind(state.shape[-1]))


class Seasonal(Burgers):
    """It keeps a clock of its own, for a wind that rises slowly."""

    def advance(self, state, forcing):
        self.calls = getattr(self, "calls", 0) + 1
        return super().advance(state, forcing + 1e-6 * self.calls**2 * wind(state.shape[-1]))


def drifted(state, time_step):
    """Carried along the ring at a speed of 0.5."""
    spectrum = np.fft.rfft(state)
    return np.fft.irfft(spectrum * np.exp(-0.5j * time_step * np.arange(spectrum.shape[-1])))


class Drifting(Burgers):
    """It keeps the mirror of its parent, which no longer holds."""

    def advance(self, state, forcing):
        return drifted(super().advance(state, forcing), self.time_step)


class Walled(Burgers):
    check_time_step = False

    def advance(self, state, forcing):
        doubled = (np.concatenate([values, -values[..., ::-1]], axis=-1) for values in (state, forcing))
        return super().advance(*doubled)[..., : state.shape[-1]]


class WrongAdjoint(Burgers):
    def adjoint(self, state, forcing, gradient):
        return gradient, gradient


class InJax(qmcl_mpi.JaxSolver):
    def step(self, state, forcing):
        import jax.numpy as jnp

        return state + self.time_step * (forcing - state * (state - jnp.roll(state, 1, -1)))


class InTorch(qmcl_mpi.TorchSolver):
    def step(self, state, forcing):
        return state + self.time_step * (forcing - state * (state - state.roll(1, -1)))


class InPlaceInTorch(qmcl_mpi.TorchSolver):
    def step(self, state, forcing):
        forcing -= state * (state - state.roll(1, -1))
        state += self.time_step * forcing
        return state


class RootInJax(qmcl_mpi.JaxSolver):
    check_time_step = False

    def step(self, state, forcing):
        import jax.numpy as jnp

        return state + self.time_step * (forcing - jnp.sqrt(jnp.maximum(state, 0) * state))


class Basin(qmcl_mpi.Solver):
    """Linear waves on a C grid between walls and coasts, over a bottom. u lies on lower faces, and v on upper ones."""

    fields, ndim = ("h", "u", "v", "bottom", "water"), 2
    static_fields, mask_field = ("bottom",), "water"
    staggering = {"u": {"x": -0.5}, "v": {"y": 0.5}}  # noqa: RUF012
    balance = {"h": {"bottom": 1}}  # noqa: RUF012
    mirror, swap = {0: ("u",), 1: ("v",)}, ("h", "v", "u", "bottom", "water")

    @staticmethod
    def open_faces(water):
        at_u, at_v = water * np.roll(water, 1, -2), water * np.roll(water, -1, -1)
        at_u[..., 0, :], at_v[..., -1] = 0, 0
        return at_u, at_v

    def advance(self, state, forcing):
        h, u, v, bottom, water = state + self.time_step * forcing
        (at_u, at_v), level, rate = self.open_faces(water), h + bottom, self.time_step / self.spacing[0]
        u, v = at_u * (u - rate * (level - np.roll(level, 1, -2))), at_v * (v - rate * (np.roll(level, -1, -1) - level))
        return np.array([h - rate * (np.roll(u, -1, -2) - u + v - np.roll(v, 1, -1)), u, v, bottom, water])

    def initial(self, value, x, y):
        water, bottom = (abs(x - 3.1) > 0.8) | (abs(y - 2.4) > 0.8), 0.1 * waves(value + 3, x - y)
        return [waves(value, x + y) - bottom, 0, 0, bottom, water]


class Scaled(Burgers):
    dimensions = {"u": (1, -1), "viscosity": (2, -1)}  # noqa: RUF012


class Misdeclared(Burgers):
    dimensions = {"u": (1, -1), "viscosity": (1, -1)}  # noqa: RUF012


class Fed(Burgers):
    """Upwind differences alone, between an inflow of 0.5 and an outflow."""

    def advance(self, state, forcing):
        padded = np.concatenate([np.full_like(state[..., :1], 0.5), state], axis=-1)
        return state + self.time_step * (forcing - np.diff(padded) / self.spacing[0])
