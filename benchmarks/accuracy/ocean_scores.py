"""How near a coarse ocean's climate is to the fine one's, and how sure that is. See `ocean_climate` for the source."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qmcl_mpi.base import Array

Climate = dict[str, Array]


def _distances(runs: list[Climate], references: list[Climate]) -> list[Array]:
    """From the references' mean: ten Wasserstein distances and eight RMS differences of spectra, as means over runs."""
    quantiles, spectra = (
        np.array([run[name] for run in runs]) - np.mean([other[name] for other in references], axis=0)
        for name in ("quantiles", "spectra")
    )
    return [abs(quantiles).mean(axis=(0, 2)), np.sqrt(np.square(spectra).mean(axis=2)).mean(axis=0)]


def scores(runs: list[Climate], unclosed: list[Climate], references: list[Climate]) -> Array:
    """The distribution score and the spectral one: 1 for the references' mean, and 0 for the ``unclosed`` runs."""
    pairs = zip(_distances(runs, references), _distances(unclosed, references), strict=True)
    return np.array([np.mean(1 - own / baseline) for own, baseline in pairs])


def with_standard_error(estimate: Callable[..., Array], *samples: list[Any]) -> dict[str, list[float]]:
    """``estimate(*samples)``, for independent samples. Each adds its share of the variance, by the jackknife."""
    variance = 0.0
    for which, sample in enumerate(samples):
        shorter = [sample[:left_out] + sample[left_out + 1 :] for left_out in range(len(sample))]
        estimates = [estimate(*samples[:which], own, *samples[which + 1 :]) for own in shorter]
        variance = variance + (len(sample) - 1) * np.var(estimates, axis=0)
    return {"mean": estimate(*samples).tolist(), "standard_error": np.sqrt(variance).tolist()}


def _lead(ours: list[Climate], rival: list[Climate], unclosed: list[Climate], references: list[Climate]) -> Array:
    return scores(ours, unclosed, references) - scores(rival, unclosed, references)


def table(fine: list[Climate], coarse: dict[str, list[Climate]]) -> dict[str, Any]:
    """For the closures "none", "backscatter" and "qmcl". One with a run that blew up gets no score."""
    unclosed, closed = coarse["none"], {name: coarse[name] for name in ("backscatter", "qmcl")}
    further = [scores([run], unclosed, fine[:i] + fine[i + 1 :]) for i, run in enumerate(fine)]
    found: dict[str, Any] = {"a further fine run": {"mean": np.mean(further, axis=0).tolist()}}
    for name, runs in closed.items():
        found[name] = with_standard_error(scores, runs, unclosed, fine) if all(runs) else {"blow-ups": runs.count({})}
    if all(all(runs) for runs in closed.values()):
        found["our lead"] = with_standard_error(_lead, closed["qmcl"], closed["backscatter"], unclosed, fine)
    return found
