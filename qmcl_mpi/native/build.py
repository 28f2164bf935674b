"""Compiling the evaluator into a shared library. As a script, it does so in place.

Only the standard library is imported here, because a wheel's build runs it too.
"""

import argparse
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
TRAINING = HERE / "training"  # compiled into the same library, but not exported
FLAGS = ("-std=c11", "-O3", "-fPIC")
# After the user's flags: a cell then gets the same bits in any box, whatever those or the compiler's defaults allow.
STRICT = ("-fno-fast-math", "-fno-unsafe-math-optimizations", "-ffp-contract=off")
MOST_COMPILERS = 8


class BuildError(Exception):
    """There is no C compiler, or it failed."""


def _sources(pattern: str) -> list[Path]:
    return sorted([*SOURCES.glob(pattern), *TRAINING.glob(pattern)])


def library_name() -> str:
    """It depends on the sources, so a library that they have outdated is never loaded."""
    digest = hashlib.sha256(" ".join(FLAGS + STRICT).encode())
    for path in _sources("**/*.[ch]"):
        digest.update(path.read_bytes())
    return f"libqmcl-{digest.hexdigest()[:12]}.so"


def _compile(*arguments: str | Path) -> None:
    compiler, flags = shlex.split(os.environ.get("CC") or "cc"), shlex.split(os.environ.get("CFLAGS", ""))
    # Linked with -Ofast, the library would make all of Python flush tiny numbers to zero.
    command = [*compiler, *FLAGS, *("-O3" if flag == "-Ofast" else flag for flag in flags), *STRICT, *arguments]
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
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
    """Compile the library into ``folder``, honouring CC and CFLAGS. If that fails, an earlier one stays."""
    library = folder / library_name()
    with tempfile.TemporaryDirectory(prefix=".build-", dir=folder) as name:
        scratch = Path(name)
        openmp = _openmp_flags(scratch)

        def object_of(source: Path) -> Path:
            compiled = scratch / f"{source.stem}.o"
            _compile(*openmp, "-c", source, "-o", compiled)
            return compiled

        with ThreadPoolExecutor(min(MOST_COMPILERS, os.cpu_count() or 1)) as pool:
            objects = list(pool.map(object_of, _sources("*.c")))
        _compile(*openmp, "-shared", *objects, "-lm", "-o", scratch / library.name)
        (scratch / library.name).replace(library)
    for outdated in set(folder.glob("libqmcl-*.so")) - {library}:
        outdated.unlink(missing_ok=True)
    return library


def main() -> None:
    parser = argparse.ArgumentParser(description="Compile the evaluator in place, with CC and CFLAGS.")
    parser.add_argument("--if-outdated", action="store_true", help="only if it is missing, or its sources have changed")
    exists = (HERE / library_name()).exists()
    if parser.parse_args().if_outdated and exists:
        return
    try:
        print(f"qmcl_mpi: compiled {build(HERE)}")
    except (BuildError, OSError) as failure:
        outcome = "the earlier build stays" if exists else "closures run in NumPy"
        sys.exit(f"qmcl_mpi: the evaluator was not compiled, so {outcome}: {failure}")


if __name__ == "__main__":
    main()
