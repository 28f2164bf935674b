"""The figures of the verdict's long run, from the curves that training has stored."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..domain.domain import Domain
from ..io.quantity import Quantities
from .panels import GUIDE, Curve, Drawn, Panel, axis_label, curves_panel, figure_of


def draw_long_run(long_run: dict[str, Any], domain: Domain, quantities: Quantities) -> Iterator[Drawn]:
    """``long_run`` is that entry of a verdict. Its truth is that of the training data, so it has other starts."""
    curves = dict(reversed(long_run["curves"].items()))  # the closed run is drawn last
    fields = [domain.fields[i] for i in domain.changing][: len(curves["qmcl"]["drift"])]
    labels = [axis_label(field, quantities) for field in fields]

    def drift() -> Figure:
        """Time is on a logarithmic axis, since the truth is far shorter than the runs."""
        first_step = max(curve["step"][0] for curve in curves.values())
        axis: dict[str, Any] = {"xlabel": axis_label("time", quantities, "time"), "xscale": "log"}
        rows = []
        for i, label in enumerate(labels):
            of_mean, of_variation = [], []
            for name, curve in curves.items():
                times = np.add(curve["step"], 1) * domain.time_step
                variation = np.array(curve["variation"][i], float)
                start = np.interp(first_step, curve["step"], variation) or 1.0
                of_mean.append(Curve(name, times, curve["drift"][i]))
                of_variation.append(Curve(name, times, variation / start))
            # Between these lines, a conserved mean is straight, and not a magnified round-off.
            margin = np.full((len(times), 2), [0.02, -0.02]) * start
            of_mean.append(Curve("", times, margin, style=GUIDE))
            rows.append(
                [
                    curves_panel(of_mean, ylabel=f"change in the mean of {label}", **axis),
                    curves_panel(of_variation, ylabel=f"RMS, over that at step {first_step:.0f}", yscale="log", **axis),
                ]
            )
        return figure_of(rows)

    def profile(field: int, kind: str, axis: str) -> Panel:
        profiles = {
            name: own[f"{kind.lower()}_{axis}"]
            for name, own in curves.items()
            if name != "truth" or long_run["misfits"]
        }
        bands = [Curve(name, own["place"], own["value"][field], own["error"][field]) for name, own in profiles.items()]
        return curves_panel(bands, xlabel=axis_label(axis, quantities, axis), ylabel=f"{kind} of {labels[field]}")

    def profiles() -> Figure:
        columns = [(kind, axis) for axis in domain.grid.axes for kind in ("mean", "RMS")]
        return figure_of([[profile(field, *column) for column in columns] for field in range(len(fields))])

    subject = f"The free run of {long_run['steps']:,} steps"
    caption = (
        f"{subject}: the drift of each field's mean over the cells, and its RMS about that mean. Dotted lines mark a "
        "drift of 2% of the RMS. The truth is that of the training data, which begin from other states."
    )
    yield "drift", caption, drift
    caption = (
        f"{subject}: profiles of the mean and the RMS over its last two thirds. A band is one sampling error wide on "
        "each side. The truth is shown only if the training data are steady."
    )
    yield "long_run_profiles", caption, profiles
