"""The failures that the program expects, each with its exit status."""

import errno
import re
import resource

# What the loader, HDF5, C++ and Python's threads say when they are refused memory.
_SHORTAGE = r"failed to map segment|cannot allocate memory|memory allocation failed|bad_alloc|can't start new thread"


class QmclError(Exception):
    """A failure with a known cause, shown as one message and no traceback."""

    status = 1


class InputError(QmclError):
    """A setting, argument or file that cannot be used."""

    status = 2


class NotFiniteError(InputError):
    """A solver has handed over a state that holds NaN or infinity."""


class BlowUpError(QmclError):
    """A solution became non-finite or lost positivity."""


class SolverError(QmclError):
    """A user's solver fails so often that the work cannot go on."""


class LocalError(QmclError):
    """One that a rank may meet alone, while the others wait for it. So it must end the job, and is never agreed on."""


class Stopped(QmclError):
    """The job saved its work and stopped; the same call goes on from there."""

    status = 75


def memory_cap() -> tuple[str, int] | None:
    """The flag of `ulimit` that limits this process most, and its bytes."""
    caps = {"-v": resource.getrlimit(resource.RLIMIT_AS)[0], "-d": resource.getrlimit(resource.RLIMIT_DATA)[0]}
    return min((cap for cap in caps.items() if cap[1] != resource.RLIM_INFINITY), key=lambda cap: cap[1], default=None)


def out_of_memory(error: BaseException) -> QmclError | None:
    """The failure to show, if a lack of memory is the cause of ``error``."""
    is_shortage = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
    if not is_shortage and not re.search(_SHORTAGE, str(error), re.IGNORECASE):
        return out_of_memory(cause) if (cause := error.__cause__ or error.__context__) else None
    reason, mend = str(error).strip().rpartition("\n")[2], "ask for more memory per rank, or for more ranks"
    if cap := memory_cap():
        mend = f"`ulimit {cap[0]}` caps it at {cap[1] >> 20:,} MiB, so raise that"
    return QmclError(f"out of memory ({reason}); {mend}" if reason else f"out of memory; {mend}")
