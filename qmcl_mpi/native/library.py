"""Loading the compiled evaluator. The structures and signatures mirror src/qmcl.h and src/closure.h."""

import ctypes
import os
from ctypes import POINTER, Structure, c_char, c_char_p, c_double, c_int, c_int64, c_size_t, c_void_p
from functools import cache

from ..errors import InputError
from .build import HERE, library_name

VARIABLE = "QMCL_EVALUATOR"
INSTRUCTIONS = ("auto", "plain", "avx2", "avx512")  # in the order of their codes
NUMPY = "numpy"
OMP_PAUSE_SOFT = 1
MEND = "install a C compiler, and run `python -m qmcl_mpi.native.build`"

Sum = ctypes.CFUNCTYPE(None, POINTER(c_int64), c_int64, c_void_p)


class Error(Structure):
    _fields_ = (("code", c_int), ("message", c_char * 252))


class BoxSettings(Structure):
    _fields_ = (
        *((name, c_int64 * 3) for name in ("cells", "first", "whole", "period")),
        ("members", c_int64),
        ("first_member", c_int64),
        ("spacing", c_double * 3),
        ("time_step", c_double),
        *((name, c_int) for name in ("threads", "instructions", "lower_faces_only")),
        ("sum", Sum),
        ("context", c_void_p),
    )


class Buffers(Structure):
    _fields_ = (
        *(
            (name, c_void_p)
            for name in ("member_numbers", "padded", "valid", "factors", "terms", "variance", "distrust", "novelty")
        ),
        *((name, c_void_p) for name in ("density", "last_stencil", "residual")),
        ("state_values", c_int64),
        ("restarts", c_int64),
    )


SIGNATURES = {  # the result, and then the arguments
    "qmcl_model_parse": (c_int, c_char_p, c_size_t, POINTER(c_void_p), POINTER(Error)),
    "qmcl_model_free": (None, c_void_p),
    "qmcl_closure_create": (c_int, c_void_p, POINTER(BoxSettings), POINTER(c_void_p), POINTER(Error)),
    "qmcl_closure_create_wrapping": (c_int, c_void_p, POINTER(BoxSettings), POINTER(c_void_p), POINTER(Error)),
    "qmcl_closure_free": (None, c_void_p),
    "qmcl_closure_buffers": (POINTER(Buffers), c_void_p),
    "qmcl_closure_measure": (c_int, c_void_p, c_int64, c_int64, c_int),
    "qmcl_instructions_name": (c_char_p, c_int),
}


@cache
def load() -> ctypes.CDLL:
    """Raises OSError if it cannot."""
    path = HERE / library_name()
    if not path.exists():
        raise OSError("it has not been compiled")
    library = ctypes.CDLL(str(path))
    for name, (result, *arguments) in SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    # A forked process would wait for ever for OpenMP's threads, which it does not inherit. So they end before a fork.
    if end_threads := getattr(library, "omp_pause_resource_all", None):
        os.register_at_fork(before=lambda: end_threads(OMP_PAUSE_SOFT))
    return library


@cache
def absence() -> str | None:
    """Why the library cannot be used, if it cannot."""
    try:
        load()
    except OSError as error:
        return str(error)
    return None


def _wanted() -> str:
    wanted = os.environ.get(VARIABLE) or "auto"
    if wanted not in (*INSTRUCTIONS, NUMPY):
        raise InputError(f"{VARIABLE} is {wanted!r}, but must be one of {', '.join((*INSTRUCTIONS, NUMPY))}")
    return wanted


def chosen_path() -> str:
    """NUMPY, or the instructions that the compiled evaluator uses: the widest, unless the user names others."""
    wanted = _wanted()
    if wanted == NUMPY or (wanted == "auto" and absence()):
        return NUMPY
    if absence():
        raise InputError(f"{VARIABLE} is {wanted!r}, but the compiled evaluator is missing ({absence()}); {MEND}")
    name = load().qmcl_instructions_name(INSTRUCTIONS.index(wanted))
    if name is None:
        raise InputError(f"{VARIABLE} is {wanted!r}, but this processor lacks those instructions")
    return str(name.decode())


def fallback_notice() -> str | None:
    """What to tell a user who gets the NumPy path without having asked for it."""
    if _wanted() == "auto" and absence():
        return f"closures run in NumPy, and slowly, since the compiled evaluator is missing ({absence()}); {MEND}"
    return None


def describe_path(path: str) -> str:
    return "the closure runs in NumPy" if path == NUMPY else f"the closure runs in C, with {path} instructions"
