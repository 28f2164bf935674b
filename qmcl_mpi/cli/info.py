"""A file's content in words. Needs no MPI."""

import json
from pathlib import Path

from ..domain.grid import Grid
from ..io.checksum import open_verified
from ..io.reader import Source
from ..io.trajectory_file import stored_domain
from ..parallel.communicator import Communicator


def describe_file(path: Path) -> str:
    with Source(path) as source:
        kind = source.kind
        lines = [f"{path}: {f'{kind} file' if kind else 'HDF5 file that qmcl did not write'}"]
        if kind in ("model", "block", "checkpoint"):
            open_verified(Communicator(), path, kind).close()
            lines.append("checksums: verified")
        if domain := stored_domain(source):
            with source.guard():
                grid = domain.grid
                for cells, lower, upper, ends in zip(
                    grid.cells, grid.lower, grid.upper, grid.boundary_setting, strict=True
                ):
                    lines.append(
                        f"axis: {cells} cells on [{lower:g}, {upper:g}], {'walls' if ends == 'wall' else ends}"
                    )
                lines.append(f"time step: {domain.time_step:g}")
                lines += [f"family: {domain.family.ranges}"] if domain.family else []
        elif "frame" in source.json("geometry"):
            with source.guard():
                frame = Grid.from_json(source.json("geometry"))
            for axis, cells, width, ends in zip(frame.axes, frame.cells, frame.spacing, frame.boundary, strict=True):
                lines.append(f"axis {axis}: {cells} cells of {f'{width:g}' if width else 'unknown size'}, {ends}")
        lines.append("variables:")
        for name in source.names():
            with source.guard():
                lines.append(f"  {name:20}{source.file[name].dtype!s:9}{source.file[name].shape}")
        for title in ("summary", "config", "library_versions"):
            if entries := source.json(title):
                lines += [f"{title}:", *(f"  {key}: {json.dumps(value)}" for key, value in entries.items())]
    return "\n".join(lines)
