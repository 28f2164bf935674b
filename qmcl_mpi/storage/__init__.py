"""HDF5 formats, atomic writes, checksums, locks and importers."""

import os

# HDF5's own locks fail on Lustre and NFS; `lock` guards the outputs instead.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
