"""HDF5 formats, atomic writes, checksums and importers."""

import os

# HDF5's own locks fail on Lustre and NFS; `runtime.lock` guards the outputs instead.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
