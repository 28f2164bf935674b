"""The scores of the ocean benchmark, on made-up climates."""

import numpy as np

from benchmarks.accuracy.ocean_scores import table, with_standard_error


def climate(level):
    return {"quantiles": np.full((10, 4), level), "spectra": np.full((8, 5), 2 * level)}


def test_the_standard_error_of_a_difference_of_means_is_the_textbook_s():
    first, second = np.random.default_rng(0).normal(size=6), np.random.default_rng(1).normal(size=4)
    found = with_standard_error(lambda a, b: np.mean(a) - np.mean(b), list(first), list(second))
    np.testing.assert_allclose(found["standard_error"], np.sqrt(first.var(ddof=1) / 6 + second.var(ddof=1) / 4))


def test_a_score_is_the_share_of_the_way_to_the_mean_reference():
    fine = [climate(0.9), climate(1.1)]
    coarse = {name: [climate(level)] * 2 for name, level in {"none": 0.0, "backscatter": 1.5, "qmcl": 0.8}.items()}
    found = table(fine, coarse)
    np.testing.assert_allclose([found[name]["mean"] for name in ("qmcl", "our lead")], [[0.8, 0.8], [0.3, 0.3]])
    assert min(found["our lead"]["standard_error"]) > 0.1  # the runs do not scatter, but the references do
    blown = table(fine, coarse | {"qmcl": [climate(0.8), {}]})
    assert blown["qmcl"] == {"blow-ups": 1}
    assert "our lead" not in blown
