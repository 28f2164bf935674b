"""Seeded mutations of configs and files. A reader may accept one or raise InputError, and nothing else."""

import argparse
import contextlib
import io
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.io
import xarray
from support import CONFIGS, TINY, config, forecast, read, write

import qmcl_mpi

VALUES = [
    "0",
    "-1",
    "1e300",
    "1e11",
    "nan",
    "inf",
    '""',
    '"a"',
    "[]",
    "[[]]",
    "{}",
    "true",
    "[0, 0]",
    "1979-05-27",
    "2.5",
]


def mutate_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        # Most of a file's structure lies near its start.
        at = rng.randrange(min(len(data), rng.choice([256, 4096, len(data)])))
        kind = rng.random()
        if kind < 0.6:
            data[at] = rng.randrange(256)
        elif kind < 0.9:
            data[at : at + 4] = rng.choice([b"\xff\xff\xff\xff", b"\0\0\0\0", b"\xff\xff\xff\x7f"])
        else:
            del data[at + 1 :]
    return bytes(data)


def mutate_config(data, rng):
    if rng.random() < 0.3:
        return mutate_bytes(data, rng)
    lines = data.decode().splitlines()
    at = rng.choice([i for i, line in enumerate(lines) if "=" in line or line.startswith("[")])
    lines[at] = rng.choice([f"{lines[at].split('=')[0]} = {rng.choice(VALUES)}"] * 4 + ["", rng.choice(lines)])
    return "\n".join(lines).encode()


def fuzz(folder, seed, rounds=10**9, seconds=float("inf")):
    """``folder`` is scratch space; returns the counts of (reader, outcome)."""
    forecast(config(TINY), folder)
    from qmcl_mpi.cli.info import describe_file
    from qmcl_mpi.parallel.communicator import Communicator
    from qmcl_mpi.planning.plan import describe_plan
    from qmcl_mpi.runtime.inputs import open_data, open_model
    from qmcl_mpi.stages.importing import ImportOptions, import_file

    settings = config(TINY)
    arrays = {"u": read(folder / "truth.h5", "h")[0], "t": np.arange(9.0), "x": np.arange(12.0)}
    scipy.io.savemat(folder / "foreign.mat", arrays)
    np.savez_compressed(folder / "foreign.npz", **arrays)
    write(folder / "foreign.h5", **arrays)
    named = xarray.Dataset({"u": (("t", "x"), arrays["u"])}, {name: arrays[name] for name in "tx"})
    packing = {"u": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -1}}
    for engine in ("scipy", "netcdf4"):
        named.to_netcdf(folder / f"foreign.{engine}", engine=engine, encoding=packing)
    write(
        folder / "plain.h5",
        **{name: read(folder / "truth.h5", name) for name in ("h", "q", "flux_h", "flux_q")},
    )

    def data(path):
        opened = open_data(settings, settings.system.load(), path)
        with opened.source:
            opened.scan(Communicator())

    readers = {
        "config": (sorted(CONFIGS.glob("*.toml")), lambda path: describe_plan(qmcl_mpi.load_config(path), 2)),
        "trajectories": ([folder / "training.h5", folder / "plain.h5"], data),
        "model": ([folder / "model.h5"], lambda path: open_model(Communicator(), path).source.close()),
        "info": ([folder / "model.h5", folder / "prediction.h5", folder / "plain.h5"], describe_file),
        "import": (
            [*sorted(folder.glob("foreign.*")), folder / "truth.h5"],
            lambda path: import_file(path, folder / "imported.h5", ImportOptions(overwrite=True)),
        ),
    }
    state, deadline = Counter(), time.monotonic() + seconds
    for number in range(rounds):
        if time.monotonic() > deadline:
            break
        rng, name = random.Random(f"{seed} {number}"), list(readers)[number % len(readers)]
        sources, reader = readers[name]
        case = folder / f"case-{number}"
        case.write_bytes((mutate_config if name == "config" else mutate_bytes)(rng.choice(sources).read_bytes(), rng))
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                reader(case)
            state[name, "accepted"] += 1
        except qmcl_mpi.InputError:
            state[name, "refused"] += 1
        case.unlink()
    return state


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=240)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    scratch = Path(tempfile.mkdtemp(prefix="qmcl-fuzz-"))
    print(f"a case that fails stays in {scratch}", flush=True)
    for (reader_name, outcome), count in sorted(fuzz(scratch, options.seed, seconds=options.seconds).items()):
        print(f"{reader_name:14}{outcome:10}{count}")
