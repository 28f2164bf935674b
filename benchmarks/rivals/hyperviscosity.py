"""A hyperviscosity of eighth order, in the example's pseudo-spectral solver. It has one constant to tune."""

from functools import cached_property

import numpy as np

from qmcl_mpi.base import Array

from .smagorinsky import flow

FASTEST = 60.0  # the rate of damping that the solver's explicit steps can stand


class Hyperviscosity(flow.Turbulence):
    cutoff: float  # the wavenumber that is damped at a rate of 1

    @cached_property
    def damping(self) -> Array:
        return np.minimum((self.squares / self.cutoff**2) ** 4, FASTEST)

    def change(self, waves: Array, forcing: Array) -> Array:
        return super().change(waves, forcing) - self.damping * waves
