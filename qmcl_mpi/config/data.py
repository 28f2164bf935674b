"""Until the readers are merged."""

from .schema import Config as DataConfig  # noqa: F401
from .snapshots import DataSettings  # noqa: F401
