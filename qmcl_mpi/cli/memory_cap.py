"""Under `ulimit -v`, OpenBLAS waits for ever for its buffers, and MPI crashes as it starts. So both come first."""

import mmap
import os

from ..errors import memory_cap

BLAS_BUFFER = 2**27  # for each thread
FOR_LIBRARIES = 2**28  # that are loaded later, as MPI's are


def _check_room(size: int) -> None:
    mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE).close()


def claim_memory(needs_blas: bool) -> None:
    """Before NumPy is loaded. Raises what the system does if there is too little."""
    if (cap := memory_cap()) is None:
        return
    if cap[1] < 8 * BLAS_BUFFER * (os.cpu_count() or 1):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if needs_blas:
        import numpy as np
        import scipy.linalg.blas

        square = np.ones((256, 256))
        for product in (np.matmul, lambda a, b: scipy.linalg.blas.dgemm(1.0, a, b)):  # wheels bring a BLAS each
            _check_room(BLAS_BUFFER + FOR_LIBRARIES)
            product(square, square)
