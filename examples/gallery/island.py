"""Shallow water around an island, with uneven friction. Each trajectory has a friction and an island of its own."""

import numpy as np

import qmcl_mpi

GRAVITY = 9.81


class Island(qmcl_mpi.ConservationLaw):
    fields = ("h", "qx", "qy", "drag", "wet")
    static_fields = ("drag",)
    mask_field = "wet"
    ndim = 2
    positive = ("h",)
    mirror = {0: ("qx",), 1: ("qy",)}
    swap = ("h", "qy", "qx", "drag", "wet")

    def initial(self, value, x, y):
        """Random long waves on the unit square. On land, any admissible values will do."""
        rng = np.random.default_rng(int(value))

        def waves():
            modes = [(1, 0), (0, 1), (1, 1), (1, -1)]
            return sum(rng.normal() * np.sin(2 * np.pi * (k * x + m * y + rng.random())) for k, m in modes) / 2

        h = np.exp(0.1 * waves())
        (east, north), radius = rng.uniform(0.4, 0.6, 2), rng.uniform(0.12, 0.2)
        return h, 0.3 * h * waves(), 0.3 * h * waves(), 0.5 * np.exp(waves()), np.hypot(x - east, y - north) > radius

    def physical_flux(self, u, axis):
        flux = u * (u[1 + axis] / u[0])
        flux[1 + axis] += GRAVITY / 2 * u[0] ** 2
        return flux

    def speed(self, u, axis):
        return abs(u[1 + axis] / u[0]) + np.sqrt(GRAVITY * u[0])

    def tendency(self, u, dx):
        cells = u[..., 1:-1, 1:-1]
        friction = np.zeros_like(cells)
        friction[1:3] = -cells[3] * cells[1:3]
        return friction
