"""Small files of inputs and outputs with a known law, and models with random weights."""

import numpy as np
import xarray
from scipy.ndimage import gaussian_filter

from qmcl_mpi.config.data import DataConfig
from qmcl_mpi.config.system import checked
from qmcl_mpi.domain.frame import Frame
from qmcl_mpi.evaluators.from_data.head import Head
from qmcl_mpi.evaluators.from_data.model import DataModel, Normalisation

AXES = ("z", "y", "x")
SPACING = 0.5
# A fit of a second or so. FIXED leaves the search nothing to choose.
SHORT = {"refinement.minibatches": [20, 60], "refinement.windows": 4}
FIXED = SHORT | {
    "conditioning.stencil": 3,
    "conditioning.samples": 8,
    "conditioning.whitening": 0.75,
    "measurement.patch": 3,
    "measurement.growth": 1.0,
    "measurement.conserving": False,
    "measurement.regularisation": 0.01,
}


def law(a, u):
    """The divergence along the last axis of a flux that is quadratic in the jumps of a and u."""
    flux = (np.roll(a, -1, -1) - a) * (np.roll(u, -1, -1) - u)
    return flux - np.roll(flux, 1, -1)


def flow(cells=(12, 16), times=20, seed=0):
    """Periodic fields a and u, and the output s."""
    noise = np.random.default_rng(seed).standard_normal((2, times, *cells))
    a, u = gaussian_filter(noise, (0, 0, *[1.0] * len(cells)), mode="wrap")
    axes = AXES[-len(cells) :]
    variables = {name: (("time", *axes), values) for name, values in {"a": a, "u": u, "s": law(a, u)}.items()}
    return xarray.Dataset(variables, {axis: SPACING * np.arange(n) for axis, n in zip(axes, cells, strict=True)})


def save(path, dataset):
    dataset.to_netcdf(path, engine="h5netcdf")
    return path


def settings(files, *changes):
    files = [str(path) for path in (files if isinstance(files, list) else [files])]
    data = {"data": {"files": files, "inputs": ["a", "u"], "outputs": ["s"]}}
    return checked(DataConfig, data, {key: value for some in changes for key, value in some.items()})


def random_model(ndim, seed, changes, periodic=True):
    """Untrained, with a reach at which some sites fade."""
    frame = Frame(AXES[-ndim:], (5,) * ndim, (SPACING,) * ndim, (periodic,) * ndim)
    spec, random = settings([], {"conditioning.samples": 3}, changes).spec(frame), np.random.default_rng(seed)
    heads, reach, count = [], [], len(spec.data.names)
    for sight in spec.sights:
        keys, table = random.standard_normal((2, 3, sight.size))
        size_weights = random.random(sight.stencil_size) / sight.stencil_size
        size_weights[sight.levels] = 0.0
        patches = random.standard_normal((spec.measurement.patch**ndim, 3))
        heads.append(Head(sight, spec.growth, size_weights, keys, table, patches))
        reach.append(0.5 + random.random(1 if sight.scale_free else 2 + len(sight.inputs)))
    mean = random.standard_normal(count) * (spec.data.amplitude is None)
    variance = [random.standard_normal(5) for _ in heads]
    return DataModel(spec, Normalisation(mean, 0.5 + random.random(count)), heads, reach, variance)
