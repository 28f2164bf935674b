"""HDF5 formats, atomic writes, checksums and importers."""

import os

# See `opening`. This also covers what the user, or HDF5 itself, opens later.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
