"""A figure is rows of panels, and a panel holds either curves or a picture. Only this module calls Matplotlib."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base import Array
from ..io.quantity import Quantities, Quantity
from .metrics import TITLES

COLOURS = {
    "truth": "black",
    "qmcl": "#d55e00",
    "none": "#999999",
    "muscl": "#0072b2",
    "weno5": "#cc79a7",
    "linear": "#009e73",
    "viscosity": "#56b4e9",
    "hyperviscosity": "#56b4e9",
}
WIDTHS = {"truth": 3.0, "none": 2.2}  # so that a curve still shows under another one
GUIDE = {"color": "black", "linestyle": ":", "linewidth": 1}  # the style of a line that is there for reference
LABEL_WIDTH = 30  # characters in a line

Panel = Callable[[Axes], None]
Drawn = tuple[str, str, Callable[[], Figure]]  # the stem of a figure's file, its caption, and the way to the figure


def literal(name: str) -> str:
    """Users' names are text, and no formulas."""
    return name.replace("$", r"\$")


def axis_label(name: str, quantities: Quantities, words: str = "") -> str:
    """The ``words``, or else the long name of a variable or its ``name``; and then its units."""
    quantity = quantities.get(name, Quantity())
    text = words or quantity.long_name or name
    if quantity.units:
        text += f" [{quantity.units}]"
    return literal(textwrap.fill(text, LABEL_WIDTH, max_lines=3, placeholder=" ..."))


class Curve(NamedTuple):
    """Values may be None. A ``name`` of a forecast takes that forecast's title and colour, and "" has no legend.

    Attributes:
        band: half the width of a band around the curve.
        style: more keywords for Matplotlib.
        notes: a text beside each point.
    """

    name: str
    x: Any
    y: Any
    band: Any = None
    style: dict[str, Any] = {}  # noqa: RUF012
    notes: Sequence[Any] = ()


def curves_panel(
    curves: Iterable[Curve], ceiling: float = np.inf, xscale: str = "linear", yscale: str = "linear", **settings: Any
) -> Panel:
    """The ``settings`` are those of `Axes.set`. The upward axis ends at the ``ceiling``, if not before."""

    def draw(axis: Axes) -> None:
        axis.set(xscale=xscale, yscale=yscale)  # first, since there may be no positive value to show
        for name, x, y, band, style, notes in curves:
            y = np.array(y, float)
            usual: dict[str, Any] = {
                "label": TITLES.get(name, literal(name)),
                "color": COLOURS.get(name),
                "linewidth": WIDTHS.get(name),
            }
            axis.plot(x, y, **usual | style)
            if band is not None:
                band = np.array(band, float)
                axis.fill_between(x, y - band, y + band, color=usual["color"], alpha=0.2, linewidth=0)
            for note, across, upward in zip(notes, x, y, strict=False):
                axis.annotate(note, (across, upward), (4, 4), textcoords="offset points")
        axis.set(**settings)
        if axis.get_ylim()[1] > ceiling:
            axis.set_ylim(top=ceiling)

    return draw


def picture_panel(
    values: Array, like: Array, colours: str, bar: str | None, extent: Any = None, **settings: Any
) -> Panel:
    """A picture of ``values`` (upward, across), in which NaN is grey.

    Args:
        like: the values whose range the colours cover.
        colours: a colour map. "RdBu_r" is centred on zero, and "magma" begins there.
        bar: the label of a colour bar, or None for no bar.
        settings: those of `Axes.set`.
    """
    finite = like[np.isfinite(like)]
    low, high = np.quantile(finite if finite.size else [0.0, 1.0], [0.002, 0.998])
    if colours == "RdBu_r":
        high = max(-low, high)
    low = {"RdBu_r": -high, "magma": 0.0}.get(colours, low)

    def draw(axis: Axes) -> None:
        image = axis.imshow(values, colours, vmin=low, vmax=high, origin="lower", aspect="auto", extent=extent)
        axis.set(facecolor="#999999", **settings)
        axis.label_outer()
        if bar is not None:
            axis.figure.colorbar(image, label=bar)

    return draw


def figure_of(rows: Sequence[Sequence[Panel]]) -> Figure:
    """A panel gets a legend only if it has a curve that no earlier legend names."""
    columns = len(rows[0])
    figure = Figure(figsize=(5.5 + 1.8 * columns, 0.7 + 2.6 * len(rows)), layout="constrained")
    named: set[str] = set()
    for (row, column), axis in np.ndenumerate(figure.subplots(len(rows), columns, squeeze=False)):
        rows[row][column](axis)
        _, labels = axis.get_legend_handles_labels()
        if not named.issuperset(labels):
            axis.legend(fontsize="small", framealpha=0.6)
            named.update(labels)
    return figure
