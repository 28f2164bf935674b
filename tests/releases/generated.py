"""Random files with a known content, in the many shapes that users' files have."""

from dataclasses import dataclass, field

import h5py
import numpy as np
import scipy.io
import xarray

SWEEPS = ["run", "member", "viscosity", "noise_level", "start_time", "x0", "y0", "forcing_mode", "sigma", "Ri", "steps"]
NAMES = {
    "time": ["time", "time", "t", "Time", "sim_time", "ocean_time"],
    "x": ["x", "x", "X", "xx", "x_grid", "xh", "lon"],
    "y": ["y", "y", "Y", "z", "yh"],
}


@dataclass
class Case:
    """``fields`` are (trajectory, time, x[, y]). ``lengths`` are those of the domain."""

    fields: dict
    step: float
    lengths: list
    traits: list = field(default_factory=list)
    options: list = field(default_factory=list)


class Maker:
    """Begins with a plain file, to which each trait does something."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.kind = rng.choice(["netcdf", "netcdf", "netcdf", "hdf5", "npz", "mat"])
        sizes = {"time": 6, "x": 16} | ({"y": 10} if rng.random() < 0.4 else {})
        sizes = ({"run": 3} if rng.random() < 0.5 else {}) | sizes
        steps = {"run": 0.1, "time": 0.5, "x": 0.25, "y": 0.2}
        coordinates = {axis: steps[axis] * (0.5 + np.arange(size)) for axis, size in sizes.items()}
        names = rng.choice(["u", "h", "rho", "T2", "phi", "x_flux", "wet", "height"], rng.integers(1, 3), replace=False)
        fields = {str(name): (tuple(sizes), self.values(sizes)) for name in names}
        self.data = xarray.Dataset(fields, coordinates)
        self.space = [axis for axis in "xy" if axis in sizes]
        truth = {name: values if "run" in sizes else values[None] for name, (_, values) in fields.items()}
        self.case = Case(truth, 0.5, [steps[axis] * sizes[axis] for axis in self.space], [str(self.kind)])
        self.extras, self.is_sparse = {}, False

    def values(self, sizes):
        """Noise, or a smooth wave."""
        if self.rng.random() < 0.5:
            return self.rng.normal(size=list(sizes.values()))
        phases = np.meshgrid(*(np.arange(size) / size for size in sizes.values()), indexing="ij")
        return 2 + np.sin(2 * np.pi * sum(phases) + self.rng.random())

    def declare_domain(self):
        if "--domain" not in self.case.options:
            self.case.options += ["--domain", *(bound for length in self.case.lengths for bound in (0, length))]

    def declare_step(self):
        if "--time-step" not in self.case.options:
            self.case.options += ["--time-step", 0.5]

    def endpoint(self):
        x = self.data.x.values
        self.data = self.data.pad(x=(0, 1), mode="wrap").assign_coords(x=[*x, x[-1] + 0.25])

    def wrapping(self):
        self.data["x"] = (self.data.x + 2) % 4
        self.declare_domain()

    def falling(self):
        self.data = self.data.isel({self.space[-1]: slice(None, None, -1)})

    def zeros(self):
        self.data = self.data.where(self.data.time > 0.5, 0.0)
        self.is_sparse = True
        for values in self.case.fields.values():
            values[:, 0] = 0

    def gaps(self):
        self.data["time"] = self.data.time + 7 * (np.arange(6) >= 3)
        self.case.fields = {name: own.reshape(-1, 3, *own.shape[2:]) for name, own in self.case.fields.items()}
        self.case.options += ["--window", 3]
        self.declare_step()

    def jitter(self):
        self.data["time"] = self.data.time + self.rng.uniform(0, 0.02, 6)
        self.declare_step()

    def single(self):
        self.data = self.data.astype("f4")

    def no_positions(self):
        self.data = self.data.drop_vars(self.space)
        self.declare_domain()

    def walls(self):
        self.case.options += ["--boundary", "wall"]

    def side_arrays(self):
        self.extras |= {"energy": np.arange(6.0) ** 2, "table": np.ones((2, 7)), "viscosity_used": np.float64(0.1)}

    def dead_link(self):
        self.extras |= {"mesh": h5py.ExternalLink("gone.h5", "/mesh")} if self.kind in ("netcdf", "hdf5") else {}

    def shuffled(self):
        self.data = self.data.transpose(*self.rng.permutation(list(self.data.dims)))

    def save(self, path):
        choices = NAMES | {"run": SWEEPS}
        names = {axis: str(self.rng.choice(choices[axis])) for axis in self.data.dims}
        if names.get("run") == "sigma":  # in any other place, it is as likely the layers
            self.data = self.data.transpose("run", "time", ...)
        data = self.data.rename(names)
        self.case.traits += list(data[next(iter(data))].dims)
        arrays = {name: own.values for name, own in data.variables.items()} | self.extras
        if self.kind in ("npz", "mat"):
            with path.open("wb") as file:
                np.savez(file, **arrays) if self.kind == "npz" else scipy.io.savemat(file, arrays)
            return
        with h5py.File(path, "w") as file:
            file.update({name: values for name, values in arrays.items() if name not in data.data_vars})
            for name, own in data.data_vars.items():
                chunks = tuple(1 if dim == names["time"] else size for dim, size in own.sizes.items())
                written = tuple(slice(int(self.is_sparse and dim == names["time"]), None) for dim in own.dims)
                file.create_dataset(name, own.shape, own.dtype, chunks=chunks)[written] = own.values[written]
                for axis, dim in enumerate(own.dims if self.kind == "netcdf" else ()):
                    file[name].dims[axis].label = dim


TRAITS = "zeros endpoint wrapping falling gaps jitter single no_positions walls side_arrays dead_link shuffled"
# With the first, the second would hide the truth from any reader.
CLASHES = {"walls": "endpoint", "no_positions": "falling", "falling": "endpoint"}


def generate(path, seed):
    maker = Maker(seed)
    for trait in TRAITS.split():
        if maker.rng.random() < 0.2 and CLASHES.get(trait) not in maker.case.traits:
            getattr(maker, trait)()
            maker.case.traits.append(trait)
    maker.save(path)
    return maker.case
