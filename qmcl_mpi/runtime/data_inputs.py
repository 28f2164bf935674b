"""Opening the files and the model of a closure from data, and matching them with each other."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import percent
from ..config.snapshots import DataSettings
from ..domain.boundary import OPEN, PERIODIC, boundary_per_axis
from ..domain.grid import Grid, check_spacing, same_spacing
from ..errors import InputError
from ..io.data_file import Selection, Stretch
from ..io.dataset import Dataset, describe_grid, expand
from ..io.quantity import check_units, from_summary
from ..io.reader import Source
from ..parallel.communicator import Communicator
from .inputs import ModelFile
from .job import Job

MOST_WARNINGS = 10
SEAM_BLOCKS = 8
MOST_IN_MEAN = 0.1  # of the square of an output that is declared to have none
SEAM = 3.0  # an axis is open if the data bend more across its ends than this times anywhere else


def holds_data_model(comm: Communicator, path: Path) -> bool:
    """Collective."""

    def look() -> bool:
        with Source(path) as source:
            if source.kind == "outputs":
                raise InputError(f"{path} holds the outputs of a model from [data]; name that model itself")
            return "data" in source.json("config")

    return comm.on_root(look)


def _spacing(dataset: Dataset, data: DataSettings) -> tuple[float | None, ...]:
    """That of the files' coordinates, or else the stated one. Refuses a grid that is not as the config declares."""
    dataset.check_declared(data.staggering, data.spacing is not None)
    if data.spacing is None:
        return dataset.spacing
    ndim = len(dataset.axes)
    if len(data.spacing) not in (1, ndim) or 0 in data.spacing:
        raise InputError(f"data.spacing must hold one width, or one for each of the axes {dataset.axes}, and no zero")
    stated = tuple(data.spacing) * (ndim // len(data.spacing))
    if not same_spacing(stated, dataset.spacing):
        found = describe_grid(replace(dataset.layouts[0], spacing=dataset.spacing))
        raise InputError(f"wrong spacing: data.spacing is {data.spacing}, but the files have {found}")
    return stated


def _wraps_around(dataset: Dataset, inputs: int, stretches: Sequence[Stretch]) -> tuple[bool, ...]:
    """Per axis, whether the inputs' second differences across its ends are like those between its other cells."""
    blocks, found = dataset.blocks(stretches), []
    curvatures = [np.zeros((inputs, n)) for n in dataset.cells]
    for block in blocks[:: math.ceil(len(blocks) / SEAM_BLOCKS)]:
        values, valid = dataset.read(block)
        for axis, total in enumerate(curvatures, start=-len(curvatures)):
            before, after = (np.roll(values[:inputs], shift, axis) for shift in (1, -1))
            whole = valid & np.roll(valid, 1, axis) & np.roll(valid, -1, axis)
            squares = np.moveaxis((before - 2 * values[:inputs] + after) ** 2 * whole, axis, 1)
            total += squares.reshape(*total.shape, -1).sum(axis=2)
    for total in curvatures:
        seam, inside = total[:, [0, -1]].max(axis=1), total[:, 1:-1].max(axis=1, initial=0.0)
        found.append(bool(seam.any() and (seam <= SEAM * inside).all()))
    return tuple(found)


def grid_of(comm: Communicator, dataset: Dataset, data: DataSettings, training: Sequence[Stretch]) -> Grid:
    """Boundaries that the config leaves out are told from the training data. Collective."""
    if data.boundary is None:
        periodic = comm.on_root(lambda: _wraps_around(dataset, len(data.inputs), training))
    else:
        periodic = tuple(kind == PERIODIC for kind in boundary_per_axis(data.boundary, len(dataset.axes), OPEN))
    return Grid.of_files(dataset.axes, dataset.cells, _spacing(dataset, data), periodic)


def check_zero_means(dataset: Dataset, data: DataSettings, grid: Grid, training: Sequence[Stretch]) -> None:
    """Refuse a declaration that an output's mean is zero, if much of the output lies in that mean. Not collective."""
    is_flux = data.form == "flux"
    if is_flux and not all(grid.periodic):
        return  # in the data, a flux may cross an open end
    names = data.outputs if is_flux else data.centred
    rows = [data.names.index(name) for name in names]
    of_means, of_values = np.zeros((2, len(rows)))
    blocks = dataset.blocks(training) if rows else []
    for block in blocks[:: max(1, len(blocks) // SEAM_BLOCKS)]:
        values, valid = dataset.read(block)
        outputs = values[rows].reshape(len(rows), block.count, -1)
        cells = np.maximum(valid.reshape(block.count, -1).sum(axis=1), 1)
        of_means += (outputs.sum(axis=2) ** 2 / cells).sum(axis=1)
        of_values += np.square(outputs).sum(axis=(1, 2))
    for name, in_mean, in_all in zip(names, of_means, of_values, strict=True):
        if in_mean > MOST_IN_MEAN * in_all:
            declaration = 'data.form = "flux"' if is_flux else "data.zero_mean"
            raise InputError(
                f"{declaration} gives {name} a mean of zero, but in the data {percent(in_mean / in_all)} of its "
                "square lies in its mean; leave that key out"
            )


def open_for_model(
    comm: Communicator,
    patterns: Sequence[str],
    opened: ModelFile,
    names: Sequence[str],
    boundary: str | Sequence[str] | None = None,
) -> Dataset:
    """Files of any size, on cells like those of the model. Collective."""
    data, grid = opened.config.data, opened.model.domain.grid
    paths = comm.on_root(lambda: expand(patterns))
    periodic = grid.with_boundary(boundary).periodic
    dataset = Dataset(
        comm, paths, Selection(tuple(names), data.mask or None, data.axes, periodic, grid.cells), grid.axes
    )
    if len(dataset.axes) != grid.ndim:
        raise InputError(f"{paths[0]} has the space axes {dataset.axes}, but the model has {grid.axes}")
    check_spacing(grid.spacing, dataset.spacing, str(paths[0]))
    check_spacing(grid.spacing, _spacing(dataset, data), "data.spacing")
    return dataset


def check_files(job: Job, dataset: Dataset, model_summary: dict[str, Any]) -> None:
    """Refuse units other than those of training, and warn of what the files' readers doubt."""
    for text in list(dict.fromkeys(dataset.warnings))[:MOST_WARNINGS]:
        job.warn(text)
    check_units(dataset.quantities, from_summary(model_summary), str(dataset.paths[0]))


def grid_for(job: Job, dataset: Dataset, opened: ModelFile, boundary: str | Sequence[str] | None) -> Grid:
    """The grid of these files, with the boundaries that the caller gives, or else those of training. Collective."""
    trained = opened.model.domain.grid
    if boundary is None and dataset.cells != trained.cells:
        runs, inputs = dataset.runs(range(len(dataset.paths))), len(opened.config.data.inputs)
        wraps = job.comm.on_root(lambda: _wraps_around(dataset, inputs, runs))
        for axis, in_training, here in zip(dataset.axes, trained.periodic, wraps, strict=True):
            if in_training and not here:
                raise InputError(
                    f"{axis} was periodic in training, but the data of {dataset.paths[0]} jump across its ends. Say "
                    "which it is, with --boundary open or --boundary periodic, once or for each axis"
                )
    return trained.resized(dataset.cells).with_boundary(boundary)
