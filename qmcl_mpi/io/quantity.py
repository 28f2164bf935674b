"""What the numbers of a variable or a coordinate stand for."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from .units import are_same


@dataclass(frozen=True)
class Quantity:
    """The attributes of these names, as the CF conventions have them. It is false if nothing is known."""

    units: str = ""
    long_name: str = ""
    calendar: str = ""

    def __bool__(self) -> bool:
        return bool(self.attributes)

    @property
    def attributes(self) -> dict[str, str]:
        return {key: text for key, text in asdict(self).items() if text}

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "Quantity":
        texts = (attributes.get(key) for key in ("units", "long_name", "calendar"))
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


def differing_units(found: Quantities, expected: Quantities, for_sure: bool = False) -> list[str]:
    """Those that differ or may; or those that do ``for_sure``."""
    verdicts = {name: are_same(own.units, expected.get(name, Quantity()).units) for name, own in found.items()}
    return [
        f"{name} in {found[name].units}, not {expected[name].units}"
        for name, is_same in verdicts.items()
        if is_same is False or (is_same is None and not for_sure)
    ]
