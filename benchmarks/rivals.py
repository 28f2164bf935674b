"""scikit-learn closures on the data, target and scaled stencil of a QMCl model."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import PolynomialFeatures

from qmcl_mpi.base import Array
from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.fit.spectral import load_samples
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_data, open_model

from .stepping import coarse_solver

Regression = Callable[[Array], Array]
Candidates = Iterator[tuple[str, Regression]]


class Rivals:
    """Each family yields its candidates, for the caller to choose among on validation trajectories."""

    def __init__(self, model: Path, training: Path, seed: int = 0) -> None:
        opened = open_model(Communicator(), model)
        settings, self._seed, self._scaling = opened.config, seed, opened.model.kernel.scaling
        file, spec = open_data(settings, settings.system.load(), training), opened.model.spec
        samples = load_samples(Communicator(), file, spec).rescale(self._scaling)
        self._z, self._g = samples.series, samples.observables
        self._stencil = spec.stencil
        self._halo = file.domain.halo(Communicator(), [file.domain.grid.whole], self._stencil.reach)
        self.solver, self.regression = coarse_solver(settings), self.linear()

    def evaluate(self, state: Array) -> Estimate:
        z = self._scaling(self._stencil.features(self._halo.pad(state)).reshape(-1, self._stencil.size))
        return Estimate(self._stencil.mean(self.regression(np.nan_to_num(z).clip(-1e3, 1e3)), state.shape[1:]))

    def step(self, state: Array) -> Array:
        return self.solver.closed_step(state, self.evaluate(state), limit=True)[0]

    def choose(self, candidates: Candidates, score: Callable[[], float]) -> str:
        """Keep the candidate with the least ``score``, and return its name."""
        tried = []
        for name, self.regression in candidates:
            tried.append((score(), name, self.regression))
        _, name, self.regression = min(tried, key=lambda entry: entry[0])
        return name

    def linear(self) -> Regression:
        fit = np.linalg.lstsq(np.insert(self._z, 0, 1.0, axis=1), self._g, rcond=None)[0]
        return lambda z: fit[0] + z @ fit[1:]

    def polynomials(self, degrees: tuple[int, ...]) -> Candidates:
        for degree in degrees:
            features = PolynomialFeatures(degree).fit(self._z)
            fit = Ridge(1e-6 * len(self._z)).fit(features.transform(self._z), self._g)
            yield f"degree {degree}", lambda z, features=features, fit=fit: fit.predict(features.transform(z))

    def networks(self, layers: tuple[int, ...], activations: tuple[str, ...], epochs: int) -> Candidates:
        """Adam with a falling rate, on what the linear fit leaves."""
        linear = self.linear()
        rest = self._g - linear(self._z)
        size = rest.std(axis=0)
        for activation in activations:
            net = MLPRegressor(
                hidden_layer_sizes=layers, activation=activation, alpha=1e-5, batch_size=256, random_state=self._seed
            )
            net.set_params(max_iter=epochs // 4, n_iter_no_change=epochs, warm_start=True)
            for rate in (3e-3, 1e-3, 3e-4, 5e-5):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", ConvergenceWarning)
                    net.set_params(learning_rate_init=rate).fit(self._z, (rest / size).squeeze())
            yield activation, lambda z, net=net: linear(z) + size * net.predict(z).reshape(len(z), -1)

    def kernel_ridges(self, centres: int) -> Candidates:
        linear = self.linear()
        rest = self._g - linear(self._z)
        for width in (4, 16, 64):
            gamma = 1 / (width * self._stencil.size)
            nystroem = Nystroem(gamma=gamma, n_components=centres, random_state=self._seed).fit(self._z)
            features = nystroem.transform(self._z)
            normal, right, points = features.T @ features, features.T @ rest, nystroem.components_
            for alpha in (1e-4, 1e-6, 1e-8):
                fit = nystroem.normalization_.T @ np.linalg.solve(normal + alpha * np.eye(centres), right)
                yield (
                    f"width {width}, alpha {alpha:g}",
                    lambda z, fit=fit, points=points, gamma=gamma: linear(z) + rbf_kernel(z, points, gamma=gamma) @ fit,
                )
