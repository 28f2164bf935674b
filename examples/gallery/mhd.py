"""Ideal magnetohydrodynamics along x, with velocity and magnetic field in the x-y plane."""

import numpy as np

import qmcl_mpi

GAMMA = 5 / 3


class Magnetohydrodynamics(qmcl_mpi.ConservationLaw):
    fields = ("rho", "mx", "my", "By", "E")
    positive = ("rho", "pressure")
    mirror = {0: ("mx", "By")}

    Bx: float = 0.75

    def magnetic_pressure(self, u):
        return 0.5 * (self.Bx**2 + u[3] ** 2)

    def pressure(self, u):
        kinetic = 0.5 * (u[1] ** 2 + u[2] ** 2) / u[0]
        return (GAMMA - 1) * (u[4] - kinetic - self.magnetic_pressure(u))

    def physical_flux(self, u, axis):
        rho, mx, my, By, energy = u
        vx, vy = mx / rho, my / rho
        total = self.pressure(u) + self.magnetic_pressure(u)
        work = (energy + total) * vx - self.Bx * (self.Bx * vx + By * vy)
        return np.stack([mx, mx * vx + total - self.Bx**2, my * vx - self.Bx * By, By * vx - self.Bx * vy, work])

    def speed(self, u, axis):
        """The flow's speed, plus a bound on the fast wave's."""
        return abs(u[1] / u[0]) + np.sqrt((GAMMA * self.pressure(u) + 2 * self.magnetic_pressure(u)) / u[0])

    def initial(self, value, x):
        rng = np.random.default_rng(int(value))

        def waves():
            return 0.2 * sum(rng.normal() / k * np.sin(2 * np.pi * (k * x + rng.random())) for k in (1, 2, 3))

        rho, pressure, vx, vy, By = np.exp(waves()), np.exp(waves()), waves(), waves(), waves()
        energy = pressure / (GAMMA - 1) + 0.5 * rho * (vx**2 + vy**2) + 0.5 * (self.Bx**2 + By**2)
        return [rho, rho * vx, rho * vy, By, energy]
