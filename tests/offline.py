"""Small files of inputs and outputs with a known law, and models with random weights."""

import numpy as np
import xarray
from scipy.ndimage import gaussian_filter

from qmcl_mpi.config.schema import checked
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.model.model import InMemory, model_from

AXES = ("z", "y", "x")
SPACING = 0.5
# A fit of a second or so. FIXED gives the keys of its model.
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
# With FIXED: a face flux with memory, which leaves nothing to choose.
REMEMBERED_FLUX = {
    "data.form": "flux",
    "closure.memory": True,
    "basis.size": 3,
    "basis.delays": 2,
    "conditioning.memory": 0.9,
    "conditioning.delays": 2,
    "refinement.warm_up": 2,
    "refinement.minibatches": [10, 20],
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
    return checked(data, {key: value for some in changes for key, value in some.items()})


def grid_of(cells, periodic=True):
    return Grid.of_files(AXES[-len(cells) :], cells, (SPACING,) * len(cells), (periodic,) * len(cells))


def random_model(ndim, seed, changes, periodic=True):
    """Untrained, with ranges at which some sites fade."""
    config = settings([], {"conditioning.samples": 3, "closure.method": "refined"}, changes)
    random = np.random.default_rng(seed)
    spec, count = config.spec(config.data.domain(grid_of((5,) * ndim, periodic))), len(config.data.names)
    arrays = {
        "mean": random.standard_normal(count) * (config.data.amplitude is None),
        "spread": 0.5 + random.random(count),
    }
    arrays["mean"][len(config.data.inputs) :] *= config.data.form != "flux"
    for i, stencil in enumerate(spec.stencils):
        own = {name: random.standard_normal((3, spec.features(i) + 2)) for name in ("keys", "table")}
        own["size_weights"] = random.random(stencil.values) / stencil.values
        own["size_weights"][stencil.anchors] *= spec.patches.scale_free
        own["patches"] = random.standard_normal((stencil.observables * stencil.patch_cells, 3))
        own["reach"] = 0.5 + random.random(1 if spec.patches.scale_free else 2 + len(stencil.inputs))
        own["variance"] = random.standard_normal(5)
        own["change_matrix"] = random.standard_normal([stencil.size] * 2) / 3
        own["basis"] = np.linalg.qr(np.column_stack([np.ones(3), random.standard_normal(3)]))[0]
        own["transfer"] = random.standard_normal((1, 2, 2))
        own["uninformative"] = own["basis"].sum(axis=0)[None] / 3**0.5
        arrays |= {f"{name}_{i}": values for name, values in own.items()}
    return model_from(InMemory(arrays), spec)
