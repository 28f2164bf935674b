"""The cores and memory that each rank really has."""

import os
import resource
import sys
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .communicator import Communicator

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
MEMBERSHIP, CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def allowed_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _cgroup_values(name: str, controller: str = "") -> list[list[str]]:
    """The words of a control-group file, for this process's group and each one above it."""
    found = []
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controller in controllers.split(","):
            for folder in (Path(group), *Path(group).parents):
                # Controllers that are mounted together share a folder, such as cpu,cpuacct.
                for mount in dict.fromkeys((controllers, controller)):
                    with suppress(OSError):
                        found.append(Path(f"{CONTROL_GROUPS}/{mount}{folder}/{name}").read_text().split())
                        break
    return found


def _cpu_quotas() -> list[list[str]]:
    """A quota and its period for each control group. Version 1 keeps the two in files of their own."""
    quotas, periods = (_cgroup_values(f"cpu.cfs_{name}_us", "cpu") for name in ("quota", "period"))
    return _cgroup_values("cpu.max") + [quota + period for quota, period in zip(quotas, periods, strict=False)]


def core_share(comm: Communicator) -> int:
    """This rank's cores, counting a core that n ranks may run on as 1/n. Collective."""
    mine = allowed_cores()
    everyone = [set(cores) for cores in comm.node.gather(mine)]
    share = sum(1 / sum(core in cores for cores in everyone) for core in mine)
    for quota, period in _cpu_quotas():
        if quota.isdecimal():
            share = min(share, int(quota) / int(period) / comm.node.size)
    return max(1, int(share + 1e-6))


def limit_blas_threads(comm: Communicator) -> None:
    """Give BLAS one thread per core of this rank, unless the user chose a count. Collective."""
    threads = core_share(comm)
    if not any(os.environ.get(name) for name in THREAD_VARIABLES):
        import scipy.linalg  # noqa: F401  (a SciPy wheel brings a second BLAS, which must be loaded first)
        from threadpoolctl import threadpool_limits

        threadpool_limits(threads)


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def blas_threads() -> int:
    """At present. The compiled evaluator takes as many, so that one setting governs both."""
    return min((library.get_num_threads() or 1 for library in _blas_libraries()), default=1)


def one_blas_thread() -> AbstractContextManager[Any]:
    """For products too small to share, whose rounding would otherwise depend on the number of threads."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def node_memory() -> int:
    """Bytes that the job may use on this node: physical memory, or the scheduler's limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for words in _cgroup_values("memory.max") + _cgroup_values("memory.limit_in_bytes", "memory"):
        limits += [int(word) for word in words if word.isdecimal()]
    return min(limits)


def keep_freed_memory() -> None:
    """Have glibc reuse temporaries of a few MiB, and not fault them in anew on every step.

    It raises its threshold for returning memory to the size of the largest block freed, up to 32 MiB.
    """
    np.empty(31 * 2**20, np.uint8)


def peak_memory() -> int:
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
