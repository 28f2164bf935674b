"""The compiled gradient against the GEMM rate, and descent with it against the same in PyTorch."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.config.choices import SAMPLES, STENCIL
from qmcl_mpi.data.linearised_windows import LinearisedWindows
from qmcl_mpi.fit.compiled_loss import CompiledLoss
from qmcl_mpi.fit.descent import Round
from qmcl_mpi.fit.local_head import feature_statistics, start_head
from qmcl_mpi.fit.minibatches import Share
from qmcl_mpi.fit.recipe import candidates_for_system
from qmcl_mpi.fit.rollout_cost import cell_steps
from qmcl_mpi.native.library import chosen_path
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_data

from ..accuracy.gallery import settings_of
from ..common import ROOT, config, data, gemm_rate, launch, median, timed

# The stencil and the experts of some typical models.
MODELS = {"swe_auto": ([12], 64), "traffic": ([8], 32), "kpp": ([8, 3], 32)}
WITH_RIVAL = ("swe_auto", "kpp")
SLOTS, MINIBATCHES, TURNS, LEVEL = 64, 20, 3, 0.01


def _kernel_seconds(loss: CompiledLoss) -> float:
    """Of one minibatch that is already read."""
    key = 2, 0, 0
    loss.minibatch(key, LEVEL)
    start = time.perf_counter()
    for _ in range(MINIBATCHES):
        loss.minibatch(key, LEVEL)
    return (time.perf_counter() - start) / MINIBATCHES


def _against_torch(comm: Communicator, ours: CompiledLoss, *arguments: Any) -> dict[str, float]:
    """Their gradients are the same, so as many minibatches reach the same error."""
    from ..rivals.torch_training import TorchLoss

    learner, losses = (
        arguments[0],
        {"ours": ours, "eager": TorchLoss(*arguments, False), "compiled": TorchLoss(*arguments, True)},
    )
    Round(learner, ours, 2, MINIBATCHES).run(lambda: None)  # at the start, the keys have no gradient
    expected, *others = (loss.minibatch((2, 0, 0), LEVEL)[0] for loss in losses.values())
    gap = max(np.linalg.norm(own - expected) for own in others) / np.linalg.norm(expected)
    assert gap < 0.01, f"PyTorch's gradient is off by {gap:.2g}"

    def seconds(loss: Any) -> float:
        return timed(comm, lambda: Round(learner, loss, 2, MINIBATCHES).run(lambda: None))

    own, eager, compiled = np.transpose([list(map(seconds, losses.values())) for _ in range(TURNS)])
    return {"gradient_gap": median(gap), "over_eager": median(eager / own), "over_compiled": median(compiled / own)}


def of_model(comm: Communicator, out: str, name: str) -> dict[str, Any]:
    settings, (stencil, experts) = config(name) if name == "swe_auto" else settings_of(name), MODELS[name]
    system = settings.system.load()
    training = open_data(settings, system, data(Path(out), settings, "training"))
    (candidate,) = candidates_for_system(settings, training.domain, system)
    spec = candidate.changed({STENCIL: stencil, SAMPLES: experts}).spec
    with tempfile.TemporaryDirectory(dir=out) as folder:
        windows = LinearisedWindows(comm, system, training, spec.refinement, spec.reach, 0, Path(folder) / "scratch")
        known = feature_statistics(comm, system, windows.survey, spec)
        learner = start_head(spec, known.features, known.raw, known.seen)
        arguments = learner, windows, Share.of(comm, SLOTS), spec.training_stencils, 1.0
        ours = CompiledLoss(*arguments, chosen_path())
        # Matrix products alone: three with each parameter, and two with the scaling.
        per_site = 6 * sum(values.size for values in learner.parameters) + 4 * spec.stencil.size**2
        flops = per_site * SLOTS * cell_steps(spec, 2) * spec.training_stencils[0].views
        shares = [flops / _kernel_seconds(ours) / gemm_rate(comm, np.float32) for _ in range(TURNS)]
        return {"share_of_gemm": median(shares)} | (
            _against_torch(comm, ours, *arguments) if name in WITH_RIVAL else {}
        )


def measure(out: Path) -> dict[str, Any]:
    return {name: launch(of_model, out, name, python=ROOT / "tools" / "frameworks") for name in MODELS}
