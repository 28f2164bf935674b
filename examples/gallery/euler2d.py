"""Gas dynamics in two dimensions."""

import numpy as np

import qmcl_mpi


class Euler2D(qmcl_mpi.ConservationLaw):
    fields = ("rho", "mx", "my", "E")
    ndim = 2
    positive = ("rho", "pressure")
    mirror = {0: ("mx",), 1: ("my",)}
    swap = ("rho", "my", "mx", "E")

    def pressure(self, u):
        return 0.4 * (u[3] - 0.5 * (u[1] ** 2 + u[2] ** 2) / u[0])

    def physical_flux(self, u, axis):
        velocity, pressure = u[1 + axis] / u[0], self.pressure(u)
        flux = velocity * u
        flux[1 + axis] += pressure
        flux[3] += velocity * pressure
        return flux

    def speed(self, u, axis):
        return abs(u[1 + axis] / u[0]) + np.sqrt(1.4 * self.pressure(u) / u[0])

    def initial(self, value, x, y):
        rng = np.random.default_rng(int(value))

        def waves():
            numbers = [(1, 0), (0, 1), (1, 1), (1, -1), (2, 0), (0, 2)]
            return sum(
                rng.normal() / np.hypot(k, m) * np.sin(2 * np.pi * (k * x + m * y + rng.random())) for k, m in numbers
            )

        rho, pressure = np.exp(0.15 * waves()), np.exp(0.15 * waves())
        vx, vy = 0.15 * waves(), 0.15 * waves()
        return [rho, rho * vx, rho * vy, pressure / 0.4 + 0.5 * rho * (vx**2 + vy**2)]
