"""The pictures of the README and the guide, from the run of gas.toml."""

from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.io.reader import Source
from qmcl_mpi.model.model import Model
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.report.figures import COLOURS
from qmcl_mpi.runtime.inputs import open_model

from ..common import config, panels
from ..stepping import fields, refined
from .gallery import measure_one, ours

LINES = {"weno5": "WENO5 on the same grid", "qmcl": "with the learnt closure"}


def forecast(run: Path, out: Path) -> None:
    """The first test trajectory at its last step."""
    settings = config("gas")
    x = settings.domain(settings.system.load()).grid.centres(0)
    files = {"truth": "truth", "weno5": "baseline_weno5", "qmcl": "prediction"}
    density = {name: fields(run / f"{file}.h5", settings)[0, 0, -1] for name, file in files.items()}
    figure, (state, miss) = panels(2, width=4.8, height=3.3)
    finer = f"{settings.grid.refinement} times finer grid"
    state.plot(x, density["truth"], "o", color="black", ms=3, label=finer, zorder=3)
    for name, label in LINES.items():
        state.plot(x, density[name], color=COLOURS[name], label=label)
        miss.semilogy(x, abs(density[name] - density["truth"]), color=COLOURS[name])
    state.set(xlabel="x", ylabel="density of the gas", title="64 cells, after 50 steps")
    miss.set(xlabel="x", ylabel="distance from the finer grid", title="Error")
    figure.legend(loc="upper center", ncol=4, frameon=False)
    figure.get_layout_engine().set(rect=(0, 0, 1, 0.9))
    figure.savefig(out / "forecast.png", dpi=110)


def _weights(model: Model, state: Any, face: int) -> Any:
    stencil = model.spec.stencil
    padded = model.domain.halo(Communicator(), [model.domain.grid.whole], stencil.reach).pad(state[:, None])
    scaled = model.heads[0].kernel.scaling(stencil.features(padded)[0, face, :1])
    exponents = 2 * (model.heads[0].kernel.queries(scaled) @ model.heads[0].keys(slice(None)).T)[0]
    weights = np.exp(exponents - exponents.max())
    return weights / weights.sum()


def idea(run: Path, out: Path, step: int = 40) -> None:
    """One face next to a shock: its stencil, its density operator, and the flux that comes of it."""
    settings, model = config("gas"), open_model(Communicator(), run / "model.h5").model
    ratio, cells = settings.grid.refinement, model.domain.grid
    grids = refined(settings, ratio, ratio)
    fine_x, dx = grids.fine.domain.grid.centres(0), cells.spacing[0]
    fine = grids.advance(np.array(grids.fine.system.initial(settings.test.initial[0], fine_x))[:, None], ratio * step)
    state = grids.coarsen(fine)[:, 0]
    with Source(run / "truth.h5") as truth, Source(run / "prediction.h5") as prediction:
        true, closed = (file.read("flux_rho", (0, step)) for file in (truth, prediction))
    face, half = 10 + int(abs(true[10:-10]).argmax()), model.spec.stencil.cells // 2
    edges, shown = dx * np.arange(len(true) + 1), (dx * (face - 9), dx * (face + 9))

    figure, (see, weigh, give) = panels(3, width=3.6, height=3.3)
    see.plot(fine_x, fine[0, 0], color="black", lw=1, label="fine solution")
    see.stairs(state[0], edges, baseline=None, color=COLOURS["muscl"], lw=1.8, label="coarse cells")
    see.axvspan(dx * (face - half), dx * (face + half), color=COLOURS["qmcl"], alpha=0.12, label="stencil")
    near = fine[0, 0, ratio * (face - 9) : ratio * (face + 9)]
    see.set(title="1. Look at the cells around a face", xlabel="x", ylabel="density", xlim=shown)
    see.set_ylim(near.min() - 0.1 * np.ptp(near), near.max() + 0.6 * np.ptp(near))
    weights = _weights(model, state, face)
    weigh.bar(np.arange(len(weights)), weights, color=COLOURS["qmcl"])
    weigh.set(title="2. Weigh the experts that suit them", xlabel="expert", ylabel="weight")
    give.plot(edges[:-1], true, "o", color="black", ms=3.5, label="from the fine solution", zorder=3)
    give.plot(edges[:-1], closed, color=COLOURS["qmcl"], label="closure")
    give.set(title="3. Blend their fluxes", xlabel="x", ylabel="missing flux of mass", xlim=shown)
    give.margins(y=0.5)
    for axis, corner in ((see, "upper left"), (give, "upper right")):
        axis.axvline(dx * face, color=COLOURS["qmcl"], ls=":", lw=1)
        axis.legend(loc=corner, fontsize="small", framealpha=1)
    figure.savefig(out / "idea.png", dpi=100)


def measure(out: Path) -> dict[str, Any]:
    measure_one(out, "gas", ours)
    forecast(out / "gallery" / "gas", out)
    idea(out / "gallery" / "gas", out)
    return {"pictures": ["forecast.png", "idea.png"]}
