"""The paper's case against values from an independent serial program (δ = 0; first and last time)."""

import numpy as np
import pytest
from support import config, read

import qmcl_mpi

# (time 0 and 162, field, cell 0 and 50)
STATE = [
    [[0.9587239744410091, 0.9516171543331355], [1.2542425299297038, 0.9262217666027686]],
    [[1.0443133474453414, 0.9984831107329478], [1.0559293988824343, 0.9358046741048817]],
]
INSTANTANEOUS = [
    [[0.017730389722075968, 0.0027209290995324764], [-0.0019363658767961311, 0.03971514088002159]],
    [[0.0008434647349391255, 0.00013246832793445407], [0.01695327690224957, 0.04139487223021554]],
]
STEP_EXACT = [
    [[0.018455809362207365, 0.0031575849144211965], [-0.004309830530797143, 0.03817204578173161]],
    [[0.000785673029107814, 0.000128143396791347], [0.022558207614977732, 0.041351843093714535]],
]
EIGENVALUES = [
    *(1.0, 0.7879428986148653, 0.758192884208544, 0.6544844485162845, 0.5908134015735909, 0.5275566963595225),
    *(0.4789203211246903, 0.4647802394389555, 0.44338321073172215, 0.39723401032913647, 0.35421514428755),
    0.3264095793824584,
]
ONE_BLOCK = {"training.initial": [0.0], "basis.size": 12, "basis.rank": 2048, "basis.bandwidth": 0.0049}


def probes(path, *names):
    return read(path, *names)[:, 0, [0, 162]][:, :, [0, 50]].swapaxes(0, 1)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("paper") / "training.h5"
    return qmcl_mpi.generate(config(ONE_BLOCK, name="swe_paper"), path, quiet=True)


@pytest.mark.slow
def test_states_and_fluxes(data, fast):
    np.testing.assert_allclose(probes(data, "h", "q"), STATE, rtol=0, atol=1e-9)
    np.testing.assert_allclose(probes(data, "flux_h", "flux_q"), INSTANTANEOUS, rtol=0, atol=1e-9)
    np.testing.assert_allclose(probes(fast / "training.h5", "flux_h", "flux_q"), STEP_EXACT, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("route", "tolerance"), [("exact", 1e-8), ("low_rank", 5e-4)])
@pytest.mark.slow
def test_eigenvalues(data, route, tolerance, tmp_path):
    if route == "exact":
        pytest.importorskip("slepc4py", reason="LAPACK needs minutes for the dense 9,600 × 9,600 problem")
    settings = config(ONE_BLOCK, {"basis.route": route}, name="swe_paper")
    model = qmcl_mpi.train(settings, data, tmp_path / "model.h5", quiet=True)
    np.testing.assert_allclose(read(model, "eigenvalue")[0], EIGENVALUES, rtol=0, atol=tolerance)
