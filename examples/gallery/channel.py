"""Shallow water through a channel, over a bottom and around an island. Each trajectory has its own of both."""

import numpy as np

import qmcl_mpi

GRAVITY, DISCHARGE = 9.81, 0.8
EDDY_VISCOSITY = 0.004  # without one, the vortices behind the island never converge as the grid is refined


class Channel(qmcl_mpi.ConservationLaw):
    fields = ("h", "qx", "qy", "bottom", "wet")
    static_fields = ("bottom",)
    mask_field = "wet"
    balance = {"h": {"bottom": 1}}  # a flat surface rests, and the bottom's force follows from that
    ndim = 2
    positive = ("h",)
    mirror = {0: ("qx",), 1: ("qy",)}
    swap = ("h", "qy", "qx", "bottom", "wet")

    def initial(self, value, x, y):
        """Random waves on the stream, in a channel of 2 by 1. They and the bottom fade toward its two ends."""
        rng = np.random.default_rng(int(value))

        def waves():
            modes = [(k, m) for k in (1, 2, 3) for m in (0, 1, 2)]
            parts = [
                rng.normal() * np.cos(np.pi * (k * x + 2 * rng.random())) * np.cos(np.pi * m * y) for k, m in modes
            ]
            return np.sin(np.pi * x / 2) ** 2 * np.tanh(sum(parts) / 2)

        bottom, surface = 0.3 * waves(), 1 + 0.3 * waves()
        east, north, radius = rng.uniform(0.7, 1.3), rng.uniform(0.35, 0.65), rng.uniform(0.1, 0.2)
        return surface - bottom, DISCHARGE + 0.5 * waves(), 0, bottom, np.hypot(x - east, y - north) > radius

    def physical_flux(self, u, axis):
        flux = u * (u[1 + axis] / u[0])
        flux[1 + axis] += GRAVITY / 2 * u[0] ** 2
        return flux

    def speed(self, u, axis):
        return abs(u[1 + axis] / u[0]) + np.sqrt(GRAVITY * u[0])

    def diffusivity(self):
        return EDDY_VISCOSITY
