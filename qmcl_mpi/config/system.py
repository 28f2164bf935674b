"""Until the readers are merged."""

from .schema import Config as SystemConfig  # noqa: F401
