import os
import re
from pathlib import Path

import pytest

from qmcl_mpi.parallel.startup import world

world()  # before h5py loads, as in the program


@pytest.fixture
def comm():
    return world()


@pytest.fixture
def shared(request):
    """A folder that all ranks see."""
    folder = Path(os.environ["QMCL_SCRATCH"]) / re.sub(r"\W", "_", request.node.name)
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture
def tiny():
    return Path(os.environ["QMCL_TINY"])
