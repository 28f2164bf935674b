"""What the launcher's variables say about this process, readable before MPI starts."""

import os

from ..errors import InputError

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def _first(names: tuple[str, ...], default: int) -> tuple[str, int]:
    """mpirun's own variables come first: inside an allocation SLURM's describe its helper daemons."""
    for name in names:
        if os.environ.get(name, "").isdecimal():
            return name, int(os.environ[name])
    return "", default


def launched_rank() -> int:
    return _first(_RANKS, 0)[1] if _first(_SIZES, 1)[1] > 1 else 0


def check_launcher(world_size: int) -> None:
    """Refuse to be one of many copies of rank 0."""
    name, size = _first(_SIZES, 1)
    if world_size == 1 and size > 1:
        raise InputError(
            f"the launcher started {size} processes ({name}={size}), but MPI sees only one: the launcher "
            "does not match the MPI library that mpi4py uses. Use that library's own mpirun, or "
            "`srun --mpi=pmix` (Open MPI) or `srun --mpi=pmi2` (MPICH)"
        )
