"""The paper's formulas with dense matrices and loops, sharing no code with the package."""

import numpy as np
import scipy.linalg

G = 9.81


def face_flux(u):
    """Local Lax-Friedrichs at the left face of each cell."""

    def f(h, q):
        return np.array([q, q**2 / h + G * h**2])

    def speed(h, q):
        return abs(q / h) + np.sqrt(2 * G * h)

    left = np.roll(u, 1, axis=1)
    return 0.5 * (f(*left) + f(*u)) - 0.5 * np.maximum(speed(*left), speed(*u)) * (u - left)


def heun(u, subgrid, ratio=0.1):
    def rate(v):
        flux = face_flux(v) + subgrid
        return flux - np.roll(flux, -1, axis=1)

    return u + 0.5 * ratio * (rate(u) + rate(u + ratio * rate(u)))


def stencil(u, cell, width):
    return u[:, (cell - width // 2 + np.arange(width)) % u.shape[1]].ravel()


def squared_distances(a, b):
    return ((a[:, None] - b[None]) ** 2).sum(axis=2)


class Naive:
    """``states`` and ``fluxes`` are lists of (field, time, cell); samples are ordered by time, then cell."""

    def __init__(self, states, fluxes, *, delays, functions, epsilon, width, joint=False):
        cells = states[0].shape[2]
        index = [(i, n, m) for i, u in enumerate(states) for n in range(delays - 1, u.shape[1]) for m in range(cells)]
        owner = np.array([i for i, _, _ in index])
        self.width = width
        self.measure = 1 / (len(states) * np.bincount(owner)[owner])
        self.stencils = np.array([stencil(states[i][:, n], m, width) for i, n, m in index])
        self.fluxes = np.array([fluxes[i][:, n, m] for i, n, m in index])
        windows = np.array([states[i][:, n - delays + 1 : n + 1, m].ravel() for i, n, m in index])
        blocks = [owner >= 0] if joint else [owner == i for i in range(len(states))]
        self.eigenvalues, parts = [], []
        for block in blocks if functions else ():
            w = self.measure[block]
            kernel = np.exp(-squared_distances(windows[block], windows[block]) / (epsilon * delays))
            d = kernel @ w
            q = kernel @ (w / d)
            bistochastic = np.diag(1 / d) @ kernel @ np.diag(w / q) @ kernel @ np.diag(1 / d)
            values, vectors = np.linalg.eigh(np.sqrt(w)[:, None] * bistochastic * np.sqrt(w))
            count = functions // len(blocks)
            self.eigenvalues.append(values[::-1][:count])
            parts.append(vectors[:, ::-1][:, :count] / np.sqrt(w)[:, None])
        self.phi = scipy.linalg.block_diag(*parts) if functions else np.diag(self.measure**-0.5)
        where = {key: row for row, key in enumerate(index)}
        shift = np.zeros((len(index), len(index)))
        for (i, n, m), row in where.items():
            if (i, n - 1, m) in where:
                shift[row, where[i, n - 1, m]] = 1
        self.transfer = self.project(shift)
        self.observables = [self.project(np.diag(values)) for values in self.fluxes.T]
        self.one = self.phi.T @ self.measure

    def project(self, operator):
        return self.phi.T @ np.diag(self.measure) @ operator @ self.phi

    def spread(self, points):
        """RMS distance to the 8 nearest training stencils."""
        return np.sqrt(np.sort(squared_distances(points, self.stencils), axis=1)[:, :8].mean(axis=1))

    def forecast(self, u, steps, *, epsilon, every, variable=False, memory=1.0, ridge=None, history=(), drawn=None):
        """States, fluxes and variances, each (field, time, cell). ``ridge`` is λ of the local-linear form.

        ``history`` holds the states before u, and ``drawn`` the outcomes (field, time, cell) of measurements.
        """
        cells, own = u.shape[1], self.spread(self.stencils)
        rho, records = [self.one] * cells, []
        given = [*history, u]
        for step in range(len(history) + steps + 1):
            u = given[step] if step < len(given) else u
            flux, variance = np.zeros((2, *u.shape))
            for m in range(cells):
                z = stencil(u, m, self.width)
                if step:
                    rho[m] = unit(self.transfer @ rho[m])
                if step % every == 0:
                    scale = self.spread(z[None]) * own / own.mean() ** 2 if variable else 1.0
                    feature = np.exp(-squared_distances(z[None], self.stencils)[0] / (epsilon * self.width * scale))
                    prior = memory * rho[m] + (1 - memory) * self.one
                    rho[m] = unit(self.project(np.diag(np.sqrt(feature))) @ prior)
                density = np.outer(rho[m], rho[m])
                weights = self.measure * (self.phi @ rho[m]) ** 2
                flux[:, m] = [np.trace(density @ observable) for observable in self.observables]
                variance[:, m] = weights @ self.fluxes**2 - flux[:, m] ** 2
                if ridge is not None:
                    flux[:, m], variance[:, m] = self.local_fit(weights, z, ridge)
                if drawn is not None:
                    flux[:, m] = drawn[:, step, m]
                    rho[m] = self.collapsed(rho[m], flux[:, m])
            records.append((u, flux, variance))
            u = heun(u, flux)
        return np.array(records[len(history) :]).transpose(1, 2, 0, 3)

    def collapsed(self, rho, outcome):
        """After measuring the fluxes, with a Gaussian effect half as wide as they spread under the state."""
        weights = self.measure * (self.phi @ rho) ** 2
        variance = weights @ self.fluxes**2 - (weights @ self.fluxes) ** 2
        effect = np.exp(-((self.fluxes - outcome) ** 2 / (2 * variance / 4)).sum(axis=1))
        return unit(self.project(np.diag(np.sqrt(effect))) @ rho)

    def local_fit(self, weights, z, ridge):
        """Weighted least squares about z, with a penalty on the slope alone."""
        design = np.sqrt(weights)[:, None] * np.column_stack([np.ones(len(weights)), self.stencils - z])
        penalty = np.sqrt(ridge) * np.eye(1 + len(z))[1:]
        target = np.vstack([np.sqrt(weights)[:, None] * self.fluxes, np.zeros((len(z), 2))])
        fit = np.linalg.lstsq(np.vstack([design, penalty]), target, rcond=None)[0]
        return fit[0], ((design @ fit - target[: len(design)]) ** 2).sum(axis=0)


def unit(vector):
    return vector / np.linalg.norm(vector)
