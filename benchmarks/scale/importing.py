"""The memory and time of `qmcl import` on inputs of 4 GiB, in the layouts that ask most of it."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qmcl_mpi.base import Array

from ..common import launch

VALUES = 2**29


def _snapshot(step: int, cells: tuple[int, ...]) -> Array:
    """(x, ...), with a value that tells its time and its place along x."""
    along_x = step + np.arange(cells[0]) / cells[0]
    return np.broadcast_to(along_x.reshape(-1, *[1] * (len(cells) - 1)), cells)


def _netcdf(path: Path, cells: tuple[int, ...], kind: str) -> list[str]:
    import netCDF4

    sizes = {"time": VALUES // int(np.prod(cells)), **dict(reversed(list(zip("xyz", cells, strict=False))))}
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in sizes.items():
            file.createDimension(name, None if name == "time" and "3" in kind else size)
            file.createVariable(name, "f8", (name,))[:] = np.arange(size)
        variable = file.createVariable("u", "f8", tuple(sizes), fill_value=False)
        for step in range(sizes["time"]):
            variable[step] = _snapshot(step, cells).T
    return []


def _npy_time_last(path: Path) -> list[str]:
    cells = 2**14
    values = np.lib.format.open_memmap(path, "w+", float, (cells, VALUES // cells))
    for x in range(cells):
        values[x] = np.arange(VALUES // cells) + x / cells
    return ["--axes", "x,time", "--time-step", "1", "--domain", "0", "1"]


def _virtual(path: Path) -> list[str]:
    times, cells, ranks = 512, (1024, 1024), 64
    layout, width = h5py.VirtualLayout((times, *cells), "f8"), cells[1] // ranks
    for rank in range(ranks):
        with h5py.File(path.with_name(f"piece_{rank}.h5"), "w") as file:
            file["u"] = [_snapshot(step, (cells[0], width)) for step in range(times)]
            layout[..., rank * width : (rank + 1) * width] = h5py.VirtualSource(file["u"])
    with h5py.File(path, "w") as file:
        file.create_group("tasks").create_virtual_dataset("u", layout)
        file.update({"scales/sim_time": np.arange(times), "scales/x": np.arange(1024.0), "scales/y": np.arange(1024.0)})
    return []


def _zarr(path: Path) -> list[str]:
    import zarr

    times, cells = 512, (1024, 1024)
    values = zarr.open_array(str(path), mode="w", shape=(times, *cells), chunks=(1, 512, 512), dtype="f8")
    for step in range(times):
        values[step] = _snapshot(step, cells)
    return ["--axes", "time,x,y", "--time-step", "1", "--domain", "0", "1", "0", "1"]


LAYOUTS: dict[str, Callable[[Path], list[str]]] = {
    "netCDF-4, four snapshots of 512³": lambda path: _netcdf(path, (512,) * 3, "NETCDF4"),
    "netCDF-3, (time, y, x)": lambda path: _netcdf(path, (1024,) * 2, "NETCDF3_64BIT_OFFSET"),
    ".npy, (x, time)": _npy_time_last,
    "Dedalus, virtual over 64 pieces": _virtual,
    "Zarr": _zarr,
}


def write_input(_: object, layout: str, path: str) -> list[str]:
    """In a process of its own, since a child would inherit the peak memory of this work."""
    return LAYOUTS[layout](Path(path))


def _converted(path: Path, options: list[str]) -> dict[str, float]:
    out, start = path.with_name("out.h5"), time.perf_counter()
    command = [sys.executable, "-m", "qmcl_mpi", "import", str(path), "--out", str(out), *options]
    command += ["--boundary", "periodic"]  # the values jump across the ends
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"the import of {path} failed")
    seconds = time.perf_counter() - start
    with h5py.File(out, "r") as file:
        _, times, cells, *others = file["u"].shape
        last_line = file["u"][(0, times - 1, slice(None), *(n - 1 for n in others))]
    np.testing.assert_array_equal(last_line, _snapshot(times - 1, (cells,)))
    return {"peak_mib": round(usage.ru_maxrss / 2**10), "seconds": round(seconds)}


def measure(out: Path) -> dict[str, Any]:
    results, folder = {}, out / "importing"
    for layout in LAYOUTS:
        folder.mkdir(exist_ok=True)
        try:
            results[layout] = _converted(folder / "input", launch(write_input, layout, folder / "input"))
        finally:
            shutil.rmtree(folder)
        print(layout, results[layout], file=sys.stderr)
    return results
