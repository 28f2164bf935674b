"""The values with which the exported examples compare: NumPy's results on a made-up state.

The state should be one that the closure knows, since on any other it fades, and the comparison would be of zeros.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...base import Array
from ...domain.domain import along
from ...errors import QmclError
from ...evaluators.weights import shut_ends
from ...native.library import NUMPY
from ...parallel.communicator import Communicator
from ...parallel.partition import widened
from ..coupled import Coupling
from ..decomposition import Request
from ..saved_state import State
from .portable import Portable

CELLS = {1: (37,), 2: (11, 13), 3: (3, 5, 7)}  # by the number of axes; no multiples of a vector's width
STEPS = 3
AMPLITUDES = (1.0, 0.3, 0.1, 0.03)  # of the waves, over the inputs' spread
WAVENUMBERS, PHASE_PER_STEP = (0.4, 1.0, 2.0), 0.05  # the shorter waves are for a closure that skips smooth sites
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-9, 2e-3  # of the largest value


def _waves(inputs: int, shape: tuple[int, ...], wavenumber: float) -> Array:
    """(step, input, *shape), between -1 and 1, and with no symmetry that could hide a mixed-up axis."""
    random, cell = np.random.default_rng(0), np.indices(shape)
    wavenumbers = wavenumber * random.uniform(-1, 1, (2, inputs, len(shape)))
    phases = np.tensordot(wavenumbers, cell, axes=1) + random.uniform(0, math.tau, (2, inputs, *[1] * len(shape)))
    return np.array([np.sin(phases + PHASE_PER_STEP * step).mean(axis=0) for step in range(STEPS)])


def _results(coupling: Coupling, portable: Portable, state: Array) -> list[Array]:
    """Each output, and then the novelty. The box stands for a whole grid, with the model's walls at its ends."""
    estimate = coupling.evaluate(state, warms_up=False)
    assert estimate.novelty is not None
    if coupling.domain.form == "flux":
        fluxes = coupling.fluxes()
        for axis, output, end in np.argwhere(shut_ends(portable.domain)):
            fluxes[axis][output][along(len(fluxes), axis, -end)] = 0.0
        return [*(flux for of_axis in fluxes for flux in of_axis), estimate.novelty[0]]
    return [*estimate.terms[:, 0], estimate.novelty[0]]


def _familiar_states(coupling: Coupling, portable: Portable) -> Array:
    """The strongest waves on which the most cells answer, and lie within the training data."""
    wavenumbers = WAVENUMBERS if coupling.options.roughness else WAVENUMBERS[:1]
    all_waves = [_waves(len(coupling.domain.fields), coupling.decomposition.given_shape, own) for own in wavenumbers]
    by_input = (-1, *[1] * portable.domain.grid.ndim)

    def familiar_share(states: Array) -> float:
        coupling.restore(State(0, 0, {}))
        *terms, novelty = _results(coupling, portable, states[0])
        answering = max(np.mean(values != 0) for values in terms) if coupling.options.roughness else 1.0
        return round(float(answering * np.mean(novelty <= 1)), 1)

    choices = [
        level.reshape(by_input) + amplitude * portable.spread.reshape(by_input) * waves
        for waves in all_waves
        for amplitude in AMPLITUDES
        for level in portable.levels
    ]
    return max(choices, key=familiar_share)


def expected_values(path: Path, changes: dict[str, Any], portable: Portable) -> str:
    """As examples/example.c describes them."""
    grid = portable.domain.grid
    cells = grid.cells if grid.size == 1 else CELLS[grid.ndim]
    widths = None
    if grid.faces:
        widths = grid.widths_on(widened(tuple(slice(0, count) for count in cells), portable.facts["ghost layers"]))
    # The examples do not warm up.
    changes = {key: value for key, value in changes.items() if key != "forecast.warm_up"}
    coupling = Coupling.of_file(Communicator(), path, Request(cells=cells, spacing=widths, ghosts=True), changes, NUMPY)
    states = _familiar_states(coupling, portable)
    coupling.restore(State(0, 0, {}))
    arrays = [] if widths is None else list(widths)
    for state in states:
        arrays += [*state, *_results(coupling, portable, state)]
    coupling.close()
    if not all(np.isfinite(values).all() for values in arrays):
        raise QmclError(f"{path} gives NaN or infinity on an ordinary state")
    tolerance = SINGLE_TOLERANCE if portable.is_single else DOUBLE_TOLERANCE
    lines = [[*cells, *[1] * (3 - len(cells)), STEPS, tolerance], *(values.ravel().tolist() for values in arrays)]
    return "".join(" ".join(map(repr, line)) + "\n" for line in lines)
