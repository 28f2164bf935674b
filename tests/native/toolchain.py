"""Compiling in an exported folder."""

import shutil
from pathlib import Path

import pytest
from support import finish, launch

HERE = Path(__file__).parent
C_WARNINGS = "-Wall -Wextra -Wpedantic -Wshadow -Wvla -Wstrict-prototypes -Werror"
FORTRAN_WARNINGS = "-std=f2008 -Wall -Wextra -Werror"
SANITISERS = "-g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
STRICT = f"CFLAGS=-O3 {C_WARNINGS}", f"FFLAGS=-O2 {FORTRAN_WARNINGS}", "OPENMP=-fopenmp"
# The plain path gets the width of AVX-512, so that this one is tried on processors that lack it.
SANITISED = (
    f"CFLAGS=-O0 -DQMCL_PLAIN_BYTES=64 -Wno-psabi {SANITISERS} {C_WARNINGS}",
    f"FFLAGS=-fcheck=bounds,pointer {SANITISERS} {FORTRAN_WARNINGS}",
)


def needs(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}; tools/compilers installs them")


def make(folder, *arguments, status=0):
    return finish(launch(["make", "-j2", "-C", folder, *arguments]), status, timeout=600)


def with_sanitisers(name, folder):
    """Compile one of the C programs here against the folder's sanitised library."""
    program, flags = folder / "build" / name, f"-std=c11 -O1 {SANITISERS} {C_WARNINGS}".split()
    library = "-I", folder / "src", folder / "build" / "libqmcl.a", "-lm"
    finish(launch(["cc", *flags, HERE / f"{name}.c", *library, "-o", program]))
    return program
