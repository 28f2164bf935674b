"""What the numbers of a variable or a coordinate stand for."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..domain.grid import AXES
from ..errors import InputError
from .units import are_same


@dataclass(frozen=True)
class Quantity:
    """The attributes of these names, as the CF conventions have them. It is false if nothing is known."""

    units: str = ""
    long_name: str = ""
    calendar: str = ""
    cell_methods: str = ""

    def __bool__(self) -> bool:
        return bool(self.attributes)

    @property
    def attributes(self) -> dict[str, str]:
        return {key: text for key, text in asdict(self).items() if text}

    @classmethod
    def of(cls, attributes: Mapping[Any, Any]) -> "Quantity":
        texts = (attributes.get(key) for key in ("units", "long_name", "calendar", "cell_methods"))
        return cls(*(text.strip() if isinstance(text, str) else "" for text in texts))


Quantities = dict[str, Quantity]


def merged(usual: Quantities, stated: Quantities) -> Quantities:
    """The ``stated`` attributes, and the ``usual`` ones where those are silent."""
    both = {
        name: Quantity.of(usual[name].attributes | stated[name].attributes) for name in usual.keys() & stated.keys()
    }
    return usual | stated | both


def to_summary(quantities: Quantities) -> dict[str, Any]:
    """The entry for a model's summary, if there is anything to say."""
    known = {name: own.attributes for name, own in quantities.items() if own}
    return {"quantities": known} if known else {}


def from_summary(summary: Mapping[str, Any]) -> Quantities:
    return {name: Quantity.of(attributes) for name, attributes in summary.get("quantities", {}).items()}


def check_units(found: Quantities, expected: Quantities, owner: str, other: str = "in training") -> None:
    """Refuse units that differ from the ``expected`` ones, or that may. ``owner`` and ``other`` name the two sides."""
    for name, quantity in found.items():
        wanted = expected.get(name, Quantity()).units
        is_same = are_same(quantity.units, wanted)
        if not is_same:
            mend = "do that first"
            if is_same is None:
                mend += " or, if the two are one unit, spell them alike"
            raise InputError(
                f"{owner} has {name} in {quantity.units}, not {wanted} as {other}. Nothing is converted, so {mend}"
            )


def check_states(quantities: Quantities) -> None:
    """Refuse what a solver cannot step, by the quantities of its fields and axes: means over time, and mixed units."""
    for name, quantity in quantities.items():
        stated = f"{quantity.cell_methods} {quantity.long_name}"
        if name != "time" and (
            mean := re.search(r"(?i)\b(\w*time\w*|t): *(mean|av|sum|m[ai])\w*|time.averaged", stated)
        ):
            raise InputError(
                f"{name} holds means over time or the like ({mean[0]}), which are no states that a solver passes "
                "through. Write snapshots, or remove that attribute if it is wrong"
            )
    units = {axis: quantities[axis].units for axis in AXES if axis in quantities}
    if any(are_same(*pair) is False for pair in itertools.combinations(units.values(), 2)):
        raise InputError(f"the axes have different units, {units}, and a solver takes them for one. Convert them first")
