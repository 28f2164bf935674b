"""Compiling the evaluator into a shared library. As a script, it does so in place.

Only the standard library is imported here, because a wheel's build runs it too.
"""

import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
SOURCES = HERE / "src"
# Without contraction, only the multiply-adds that the sources ask for are fused, whatever the compiler.
FLAGS = ("-std=c11", "-O3", "-ffp-contract=off", "-fPIC")
MOST_COMPILERS = 8


class BuildError(Exception):
    """There is no C compiler, or it failed."""


def library_name() -> str:
    """It depends on the sources, so a library that they have outdated is never loaded."""
    digest = hashlib.sha256(" ".join(FLAGS).encode())
    for path in sorted(SOURCES.rglob("*.[ch]")):
        digest.update(path.read_bytes())
    return f"libqmcl-{digest.hexdigest()[:12]}.so"


def _compile(*arguments: str | Path) -> None:
    compiler, flags = shlex.split(os.environ.get("CC") or "cc"), shlex.split(os.environ.get("CFLAGS", ""))
    try:
        done = subprocess.run([*compiler, *FLAGS, *flags, *arguments], capture_output=True, text=True, check=False)
    except OSError as error:
        raise BuildError(f"the C compiler {compiler[0]!r} cannot be started: {error.strerror}") from None
    if done.returncode:
        raise BuildError(f"the C compiler {compiler[0]!r} failed. {done.stderr[-2000:]}".strip())


def _openmp_flags(scratch: Path) -> list[str]:
    try:
        _compile("-fopenmp", "-shared", SOURCES / "threads.c", "-o", scratch / "probe.so")
    except BuildError:
        return []
    return ["-fopenmp"]


def build(folder: Path) -> Path:
    """The library in ``folder``, compiled unless it is up to date. CC and CFLAGS are honoured."""
    library = folder / library_name()
    if library.exists():
        return library
    with tempfile.TemporaryDirectory(prefix=".build-", dir=folder) as name:
        scratch = Path(name)
        openmp = _openmp_flags(scratch)

        def object_of(source: Path) -> Path:
            compiled = scratch / f"{source.stem}.o"
            _compile(*openmp, "-c", source, "-o", compiled)
            return compiled

        with ThreadPoolExecutor(min(MOST_COMPILERS, os.cpu_count() or 1)) as pool:
            objects = list(pool.map(object_of, sorted(SOURCES.glob("*.c"))))
        _compile(*openmp, "-shared", *objects, "-lm", "-o", scratch / library.name)
        for outdated in folder.glob("libqmcl-*.so"):
            outdated.unlink(missing_ok=True)
        (scratch / library.name).replace(library)
    return library


if __name__ == "__main__":
    try:
        build(HERE)
    except (BuildError, OSError) as failure:
        sys.exit(f"qmcl_mpi: the evaluator was not compiled, so closures run in NumPy: {failure}")
