"""The command line. Only the standard library is imported here."""

import argparse
import re
from pathlib import Path

from ..version import __version__

LOCAL = ("plot", "init", "info", "plan", "import", "export")  # these never start MPI
EPILOG = "exit status: 0 done; 2 bad input; 75 stopped cleanly, run the same command again; 1 anything else"


def duration(text: str) -> float:
    """Seconds, from 90, 90s, 15m, 2h or H:MM:SS."""
    if clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    if plain := re.fullmatch(r"(\d+\.?\d*)([smh]?)", text):
        return float(plain[1]) * {"": 1, "s": 1, "m": 60, "h": 3600}[plain[2]]
    raise argparse.ArgumentTypeError(f"{text!r} is no duration; write 90, 15m, 2h or H:MM:SS")


def count(text: str) -> int:
    value = float(text)
    if not (1 <= value <= 1e12 and value.is_integer()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(value)


def width(text: str) -> int:
    return 0 if text == "0" else count(text)


def span(text: str) -> slice:
    if not re.fullmatch(r"\d*:\d*(:[1-9]\d*)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no range; write START:STOP or START:STOP:STRIDE")
    return slice(*(int(part) if part else None for part in text.split(":")))


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    about = "Quantum mechanical closure of PDEs. Start it alone, or under mpirun or srun."
    parser = argparse.ArgumentParser(prog="qmcl", description=about, epilog=EPILOG, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"qmcl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, first: str = "", out: str = "", sets: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, epilog=EPILOG, allow_abbrev=False)
        if first:
            sub.add_argument(first, type=Path, metavar=first.upper())
        if out:
            sub.add_argument("--out", type=Path, required=name != "import", metavar=out, help="where to write")
            sub.add_argument("--overwrite", action="store_true", help="replace results that were made differently")
        if sets:
            sub.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="change a setting")
        if out and name not in LOCAL:
            sub.add_argument("--max-wall-time", type=duration, metavar="TIME", help="then checkpoint and exit 75")
            sub.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        return sub

    own = "your own equation, as FILE.py:CLASS or MODULE:CLASS; a file never loads it unasked"
    command("run", "generate, train, predict, evaluate and plot", "config", "DIR", sets=True)
    sub = command("generate", "run the fine solver and store coarse trajectories", "config", "FILE", sets=True)
    sub.add_argument("--split", choices=("training", "validation", "test"), default="training")
    sub = command("train", "learn a closure from trajectories, or from inputs and outputs", "config", "FILE", sets=True)
    sub.add_argument(
        "--data",
        type=Path,
        metavar="FILE",
        help="trajectory file, or for [data] a quoted pattern (default: the config's)",
    )
    sub = command("predict", "forecast with a model", "model", "FILE", sets=True)
    sub.add_argument(
        "--initial",
        type=Path,
        required=True,
        metavar="FILE",
        help="start from its first time; a [data] model closes every snapshot",
    )
    sub.add_argument("--steps", type=count, metavar="N", help="default: the model's forecast.steps")
    sub.add_argument("--boundary", type=words, metavar="KIND,...", help="per axis; default: the model's")
    sub.add_argument("--system", metavar="NAME", help=own)
    sub = command("evaluate", "compare a prediction, or a [data] model, with the truth", "prediction", "DIR")
    sub.add_argument(
        "--truth", type=Path, required=True, metavar="FILE", help="trajectory file, or for [data] a quoted pattern"
    )
    sub.add_argument("--system", metavar="NAME", help=own)
    sub = command("plot", "draw the figures and report.html beside a metrics.json", "folder")
    sub.add_argument("--model", type=Path, metavar="FILE", help="for the eigenfunctions (default: FOLDER/model.h5)")
    command("tune", "choose bandwidths and regularisation on validation trajectories", "config", "FILE", sets=True)
    sub = command("export", "write a model as weights and sources for C and Fortran", out="DIR", sets=True)
    sub.add_argument("model", nargs="?", type=Path, metavar="MODEL", help="left out, only the sources are written")
    sub = command("init", "copy a config and the SLURM scripts into a folder")
    sub.add_argument("name", nargs="?", help="shipped config (default: euler, and the hand-set swe_accurate)")
    sub.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="default: here")
    sub.add_argument("--list", action="store_true", help="list the shipped configs")
    sub.add_argument("--overwrite", action="store_true", help="replace files that differ")
    command("info", "describe a file, and verify a model's checksums", "file")
    sub = command("plan", "estimate layout, memory, disk and time", "config", sets=True)
    sub.add_argument("--ranks", type=count, default=1, metavar="N")
    sub.add_argument("--ranks-per-node", type=count, metavar="N", help="default: all on a node like this one")
    sub = command("doctor", "try MPI, parallel HDF5 and SLEPc, and say how to mend what fails")
    sub.add_argument("--folder", type=Path, default=Path(), metavar="DIR", help="where to try writing")
    sub = command("import", "convert netCDF, HDF5, Zarr, MATLAB or NumPy trajectories", "file", "FILE", sets=True)
    sub.add_argument("--dry-run", action="store_true", help="show what would be read and written; needs no --out")
    sub.add_argument("--variables", type=words, metavar="NAME[=FIELD],...", help="which arrays, under which names")
    sub.add_argument(
        "--axes", type=words, metavar="AXIS,...", help="the arrays' axes: trajectory, time, layer, x, y, z"
    )
    sub.add_argument("--shape", type=count, nargs="+", metavar="N", help="the cells along x, y, z in a flattened array")
    sub.add_argument("--time-step", type=float, metavar="DT", help="the even spacing of the file's snapshots")
    sub.add_argument("--domain", type=float, nargs="+", metavar="BOUND", help="lower and upper bound per axis")
    sub.add_argument("--boundary", type=words, metavar="KIND,...", help="periodic or wall, per axis")
    sub.add_argument("--endpoint", choices=("auto", "keep", "drop"), default="auto", help="a repeated last point")
    sub.add_argument("--ghosts", type=width, nargs="+", metavar="N", help="ghost cells to drop at each end, per axis")
    sub.add_argument("--fill-unwritten", action="store_true", help="read chunks that are not stored as the fill value")
    sub.add_argument("--times", type=span, default=slice(None), metavar="START:STOP[:STRIDE]", help="which snapshots")
    sub.add_argument("--window", type=count, metavar="N", help="cut into trajectories of N times")
    sub.add_argument("--system", metavar="NAME", help="derive this system's step-exact closure terms")
    sub.add_argument("--cells", type=count, nargs="+", metavar="N", help="with --system: the coarse grid")
    sub.add_argument("--scheme", choices=["llf", "muscl", "weno5", "upwind5"], help="with --system: grid.scheme")
    return parser
