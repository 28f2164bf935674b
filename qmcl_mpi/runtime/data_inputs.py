"""Opening the files and the model of a closure from data, and matching them with each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..config.data import DataConfig
from ..config.system import checked
from ..domain.domain import periodic_axes
from ..domain.frame import Frame, check_spacing, same_spacing
from ..errors import InputError
from ..evaluators.from_data.model import DataModel
from ..evaluators.from_data.settings import DataSettings
from ..io.checksum import fingerprint, open_verified
from ..io.data_file import Selection, Stretch
from ..io.data_model_file import is_from_data, read_data_model, stored_frame
from ..io.dataset import Dataset, describe_grid, expand
from ..io.quantity import differing_units, from_summary
from ..io.reader import Source
from ..parallel.communicator import Communicator
from .job import Job

# What a forecast may change: how its files are read, and how the model is used.
OPEN_KEYS = ("forecast.", "resources.", "data.mask", "data.axes", "data.spacing")
MOST_WARNINGS = 10
SEAM_BLOCKS = 8
SEAM = 3.0  # an axis is open if the data bend more across its ends than this times anywhere else


def holds_data_model(comm: Communicator, path: Path) -> bool:
    """Collective."""

    def look() -> bool:
        with Source(path) as source:
            if source.kind == "outputs":
                raise InputError(f"{path} holds the outputs of a model from [data]; name that model itself")
            return is_from_data(source)

    return comm.on_root(look)


@dataclass(frozen=True)
class DataModelFile:
    config: DataConfig
    model: DataModel
    summary: dict[str, Any]
    fingerprint: str


def open_data_model(comm: Communicator, path: Path, changes: dict[str, Any] | None = None) -> DataModelFile:
    """Verify and read a model; ``changes`` may touch only what training did not fix. Collective."""
    for key in changes or {}:
        if not key.startswith(OPEN_KEYS):
            raise InputError(
                f"{key} is fixed by training; a model takes only forecast keys, data.mask, data.axes and data.spacing"
            )
    with open_verified(comm, path, "model") as source, comm.agreement():
        if (frame := stored_frame(source)) is None:
            raise InputError(f"{path} was trained with a [system], and not from [data]")
        trained = checked(DataConfig, source.json("config"), where=f"{path} holds a bad config: ")
        model = read_data_model(source, trained.spec(frame))
        summary, content = source.json("summary"), fingerprint(source.json("checksums"))
    return DataModelFile(trained.changed(changes or {}), model, summary, content)


def _spacing(dataset: Dataset, data: DataSettings) -> tuple[float | None, ...]:
    """That of the files' coordinates, or else the stated one."""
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


def frame_of(comm: Communicator, dataset: Dataset, data: DataSettings, training: Sequence[Stretch]) -> Frame:
    """Boundaries that the config leaves out are told from the training data. Collective."""
    if data.boundary is None:
        periodic = comm.on_root(lambda: _wraps_around(dataset, len(data.inputs), training))
    else:
        periodic = periodic_axes(data.boundary, len(dataset.axes), "open")
    return Frame(dataset.axes, dataset.cells, _spacing(dataset, data), periodic)


def open_for_model(
    comm: Communicator,
    patterns: Sequence[str],
    opened: DataModelFile,
    names: Sequence[str],
    boundary: str | Sequence[str] | None = None,
) -> Dataset:
    """Files of any size, on cells like those of the model. Collective."""
    data, frame = opened.config.data, opened.model.spec.frame
    paths = comm.on_root(lambda: expand(patterns))
    periodic = frame.periodic if boundary is None else periodic_axes(boundary, frame.ndim, "open")
    dataset = Dataset(
        comm, paths, Selection(tuple(names), data.mask or None, data.axes, periodic, frame.cells), frame.axes
    )
    if len(dataset.axes) != frame.ndim:
        raise InputError(f"{paths[0]} has the space axes {dataset.axes}, but the model has {frame.axes}")
    check_spacing(frame.spacing, dataset.spacing, str(paths[0]))
    check_spacing(frame.spacing, _spacing(dataset, data), "data.spacing")
    return dataset


def warn_of_files(job: Job, dataset: Dataset, model_summary: dict[str, Any]) -> None:
    """Of what the files' readers doubt, and of units other than those of training."""
    differing = differing_units(dataset.quantities, from_summary(model_summary))
    for text in [
        *list(dict.fromkeys(dataset.warnings))[:MOST_WARNINGS],
        *(f"the files have {own} as in training" for own in differing),
    ]:
        job.warn(text)


def boundaries_for(
    job: Job, dataset: Dataset, opened: DataModelFile, boundary: str | Sequence[str] | None
) -> tuple[bool, ...]:
    """Which axes of these files are periodic: as the caller says, or else as in training. Collective."""
    frame = opened.model.spec.frame
    if boundary is not None:
        return periodic_axes(boundary, frame.ndim, "open")
    if dataset.cells == frame.cells:
        return frame.periodic
    runs, inputs = dataset.runs(range(len(dataset.paths))), len(opened.config.data.inputs)
    wraps = job.comm.on_root(lambda: _wraps_around(dataset, inputs, runs))
    for axis, in_training, here in zip(dataset.axes, frame.periodic, wraps, strict=True):
        if in_training and not here:
            job.warn(f"{axis} is taken as periodic, as in training, but looks open here; see `qmcl predict --boundary`")
    return frame.periodic
