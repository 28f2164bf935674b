"""`python -m qmcl_mpi` is `qmcl`."""

import sys

from .cli import main

sys.exit(main())
