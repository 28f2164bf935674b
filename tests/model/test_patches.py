"""A closure from data against its formulas, cell by cell, and the laws that it is built to keep."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from offline import random_model, settings

from qmcl_mpi import InputError
from qmcl_mpi.config.sections import ForecastSettings
from qmcl_mpi.evaluators.snapshots import SnapshotClosure


def apply(model, inputs, valid=None):
    closure = SnapshotClosure(model, ForecastSettings(), model.domain.grid.resized(inputs.shape[1:]))
    found = closure.evaluate(inputs[:, None], None if valid is None else valid[None])
    return found.terms[:, 0], found.variance[:, 0], found.novelty[0]


def naive(model, changes, inputs, valid, periodic):
    """One output and one view, from the arrays of a model file, as docs/reference/model.md words it."""
    config, cells, arrays = settings([], changes), valid.shape, model.read.arrays
    data, mean, spread, patch_width = config.data, arrays["mean"], arrays["spread"], config.measurement.patch
    scaled = [(values - mean[i]) / spread[i] for i, values in enumerate(inputs)]
    windows, growth = [data.stencil["a"], [3] * len(cells)], data.amplitude or 1.0

    def around(site, widths):
        """Each neighbour, or None where it is not valid."""
        for offset in itertools.product(*(range(-(width // 2), width // 2 + 1) for width in widths)):
            cell = np.add(site, offset)
            outside = not periodic and ((cell < 0) | (cell >= cells)).any()
            yield tuple(cell % cells) if not outside and valid[tuple(cell % cells)] else None, not any(offset)

    output, variance, novelty = np.zeros((3, *cells))
    for site in map(tuple, np.argwhere(valid)):
        features, is_level = [], []
        for name, values, widths in zip(data.inputs, scaled, windows, strict=True):
            for cell, is_centre in around(site, widths):
                level = 0.0 if name in data.relative else values[site]
                features.append(level if is_centre else 0.0 if cell is None else values[cell] - values[site])
                is_level.append(is_centre and data.amplitude is None)
        features = np.array(features)
        size = np.sqrt(arrays["size_weights_0"] @ features**2 + (0.25 if data.amplitude is None else 1e-24))
        coast = (
            [-1.0 * (cell is None) for cell, _ in around(site, (3,) * len(cells))] if data.mask or not periodic else []
        )
        log_size = np.log(size) if data.amplitude is None else 0.0
        query = np.array([*np.where(is_level, features, features / size), *coast, log_size, 1.0])
        exponents = arrays["keys_0"] @ query
        weights, sharpness = np.exp(exponents) / np.exp(exponents).sum(), np.sqrt(np.mean(exponents**2))
        signs = [sharpness, size, *abs(features[is_level])] if data.amplitude is None else [sharpness]
        novelty[site] = max(signs / arrays["reach_0"])
        strengths = weights * (arrays["table_0"] @ query) * size**growth
        patch = arrays["patches_0"] @ strengths * min(1, (3 / novelty[site]) ** 2)
        for (cell, _), value in zip(around(site, [patch_width] * len(cells)), patch[::-1], strict=True):
            if cell is not None:
                output[cell] += value
        variance[site] = np.exp(arrays["variance_0"] @ [*weights, np.log(size), np.log1p(sharpness)])
    output = (mean[-1] + spread[-1] * output) * valid
    output -= data.zero_mean * output.sum() / max(1, valid.sum()) * valid
    return output, spread[-1] ** 2 * variance, novelty


@given(
    cells=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    seed=st.integers(0, 1000),
    widths=st.lists(st.sampled_from([1, 3, 5]), min_size=4, max_size=4),
    switches=st.lists(st.booleans(), min_size=5, max_size=5),
)
def test_the_closure_follows_its_formulas(cells, seed, widths, switches):
    (periodic, masked, scale_free, relative, zero_mean), ndim = switches, len(cells)
    changes = {
        "data.stencil": {"a": widths[:ndim], "u": 3},
        "data.mask": "wet" if masked else None,
        "data.amplitude": 2.0 if scale_free else None,
        "data.relative": ["u"] * relative,
        "data.zero_mean": zero_mean,
        "measurement.patch": widths[-1],
    }
    model, random = random_model(ndim, seed, changes, periodic), np.random.default_rng(seed)
    inputs, valid = random.standard_normal((2, *cells)), random.random(cells) > 0.3 * masked
    output, variance, novelty = apply(model, inputs, valid)
    for ours, theirs in zip(
        (output[0], variance[0], novelty), naive(model, changes, inputs, valid, periodic), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("cells", "repeats"), [((7,), (700,)), ((6, 5), (15, 35)), ((3, 4, 5), (8, 6, 1))])
def test_a_tiled_state_gives_the_tiled_outputs(cells, repeats):
    model = random_model(len(cells), 1, {"conditioning.stencil": 3, "data.zero_mean": True})
    inputs = np.random.default_rng(1).standard_normal((2, *cells))
    large = apply(model, np.tile(inputs, (1, *repeats)))[0]
    np.testing.assert_allclose(large, np.tile(apply(model, inputs)[0], (1, *repeats)), atol=1e-11)


def test_declared_symmetries_hold():
    names = {"data.inputs": ["w", "u", "v"], "data.outputs": ["su", "sv"]}
    mirror = {"mirror": "x", "negate": ["w", "u", "su"]}
    swap = {"swap": ["x", "y"], "exchange": [["u", "v"], ["su", "sv"]], "negate": ["w"]}
    model = random_model(2, 2, names | {"data.symmetries": [mirror, swap], "data.stencil": {"u": [3, 5]}})
    assert model.spec.stencil.views == 8
    random = np.random.default_rng(2)
    (w, u, v), valid = random.standard_normal((3, 5, 7)), random.random((5, 7)) > 0.2
    (su, sv), (var_u, var_v), _ = apply(model, np.array([w, u, v]), valid)
    mirrored = apply(model, np.array([-w, -u, v])[..., ::-1], valid[:, ::-1])[0]
    np.testing.assert_allclose(mirrored[..., ::-1], [-su, sv], atol=1e-12)
    swapped, variance, _ = apply(model, np.array([-w.T, v.T, u.T]), valid.T)
    np.testing.assert_allclose(swapped, [sv.T, su.T], atol=1e-12)
    np.testing.assert_allclose(variance, [var_v.T, var_u.T], rtol=1e-12)
    undeclared = random_model(2, 2, names)
    assert not np.allclose(
        apply(undeclared, np.array([-w.T, v.T, u.T]))[0][0], apply(undeclared, np.array([w, u, v]))[0][1].T
    )


def test_symmetries_that_leave_only_zero_are_refused():
    with pytest.raises(InputError, match="contradict"):
        apply(
            random_model(1, 0, {"data.symmetries": [{"mirror": "x"}, {"mirror": "x", "negate": "s"}]}), np.ones((2, 4))
        )


@given(factor=st.floats(1e-4, 1e4), shift=st.floats(-10, 10), degree=st.sampled_from([0.0, 1.0, 2.0, 2.5]))
def test_amplitude_and_relative_levels_do_not_matter(factor, shift, degree):
    model = random_model(2, 3, {"data.amplitude": degree, "data.relative": "u"})
    inputs = np.random.default_rng(3).standard_normal((2, 4, 6))
    other = factor * (inputs + np.array([0, shift])[:, None, None])
    np.testing.assert_allclose(apply(model, other)[0] / factor**degree, apply(model, inputs)[0], atol=1e-9)


def test_an_output_depends_only_on_the_inputs_that_it_sees():
    model = random_model(1, 4, {"data.outputs": ["s", "t"], "data.sees": {"s": "u"}})
    inputs = np.random.default_rng(4).standard_normal((2, 9))
    before, after = apply(model, inputs)[0], apply(model, inputs * [[2], [1]])[0]
    assert np.array_equal(before[0], after[0])
    assert not np.allclose(before[1], after[1])
