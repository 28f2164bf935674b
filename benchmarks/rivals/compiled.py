"""Our schemes in C, for the equations of laws.h: as rivals, and as the solver under a closure."""

import ctypes
import subprocess
import tempfile
import weakref
from functools import cache
from pathlib import Path

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.native.build import HERE, SOURCES, library_name

FLAGS = "-std=c11", "-O3", "-ffast-math", "-march=native", "-fPIC", "-Wall", "-Werror"
SCHEME_GHOSTS = 3


@cache
def _library(law: str, scheme: str, ghosts: int) -> ctypes.CDLL:
    """It is linked without fast math, which would make all of Python flush tiny numbers to zero."""
    choices = f"-DLAW_{law}", f"-DSCHEME_{scheme}", f"-DGHOSTS={ghosts}", f"-I{SOURCES}"
    with tempfile.TemporaryDirectory() as folder:
        compiled, linked = f"{folder}/schemes.o", f"{folder}/schemes.so"
        subprocess.run(
            ["cc", *FLAGS, *choices, "-c", Path(__file__).with_name("schemes.c"), "-o", compiled], check=True
        )
        subprocess.run(["cc", "-shared", compiled, HERE / library_name(), "-lm", "-o", linked], check=True)
        library = ctypes.CDLL(linked)
    library.open_box.restype, library.advance.restype = ctypes.c_void_p, ctypes.c_double
    library.open_box.argtypes = ctypes.c_int64, ctypes.c_double, ctypes.c_char_p
    library.advance.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double, ctypes.c_int64
    library.close_box.argtypes = (ctypes.c_void_p,)
    return library


class CompiledScheme:
    """On a periodic line or square. Exported ``weights`` close it, and need so many ``ghosts``."""

    def __init__(
        self, law: str, scheme: str, cells: int, width: float, weights: Path | None = None, ghosts: int = 0
    ) -> None:
        self._library = _library(law, scheme, max(ghosts, SCHEME_GHOSTS))
        self._box = self._library.open_box(cells, width, None if weights is None else bytes(weights))
        if not self._box:
            raise RuntimeError(f"{weights} does not load")
        weakref.finalize(self, self._library.close_box, self._box)

    def advance(self, state: Array, duration: float, steps: int) -> tuple[Array, float]:
        """From (field, *cells) to the later state, and the seconds that the steps took."""
        later = np.array(state, float, order="C")
        seconds = self._library.advance(self._box, later.ctypes.data, duration / steps, steps)
        return (later, seconds) if seconds >= 0 else (np.full_like(later, np.nan), 0.0)
