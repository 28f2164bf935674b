"""The one step that brings a file of an earlier format into today's structures.

`Source` passes every attribute and every variable's name through this module, so no other code knows of earlier
formats. Files on disk never change, and their checksums cover what was written.

To change a format, raise `FORMAT_VERSION` and add a step here. A config key that leaves the schema needs such a step.
"""

from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 4

Attributes = dict[str, dict[str, Any]]  # a file's JSON attributes, by name


def _from_format_2(kind: str, attributes: Attributes) -> None:
    """A closure from data could not draw, so its saved state said nothing of draws."""
    if kind == "closure_state":
        attributes["identity"].setdefault("draws", False)
        attributes["identity"].setdefault("seed", 0)


def _from_format_3(kind: str, attributes: Attributes) -> None:
    """A scheme that was left out was of first order, and a user's class was identified by a hash of its text."""
    config = attributes.get("config", {})
    identity = attributes.get("identity", {})
    for holder in (config, identity):
        if "grid" in holder:
            holder["grid"].setdefault("scheme", "llf")
            holder["grid"].setdefault("fine_scheme", "llf")
    identity.get("system", {}).pop("source", None)
    _write_out_defaults(identity, config)


def _write_out_defaults(identity: dict[str, Any], config: dict[str, Any]) -> None:
    """Up to format 3, an identity left out some values that were at their defaults."""
    is_from_data = "data" in config
    online = {"warm_up": 0, "hold": 1}
    implied: dict[str, dict[str, Any]] = {
        "forecast": online | ({"ensemble": 0, "seed": 0} if is_from_data else {}),
        "validation": online if "steps" in identity.get("validation", {}) else {},
    }
    if is_from_data:
        implied["data"] = {"form": "tendency", "staggering": {}}
    else:
        implied["geometry"] = {"scheme": "llf", "static": [], "has_coast": False, "staggering": [], "symmetries": []}
    if identity.get("closure", {}).get("method") != "auto":  # which leaves out whatever it is to choose
        implied["refinement"] = {"symmetry": "averaged"}
        implied["conditioning"] = {"delays": 1} | (
            {"memory": 0.0} if is_from_data else {"relative": [], "anchors": 128}
        )
        if not is_from_data:
            implied |= {"basis": {"hidden": []}, "measurement": {"patch": 0}}
    for name, defaults in implied.items():
        if isinstance(identity.get(name), dict):
            identity[name] = defaults | identity[name]
    if "baseline" in identity or "content" in identity:
        identity.setdefault("warm_up", 0)


# Format 2 only added to format 1.
_STEPS: dict[int, Callable[[str, Attributes], None]] = {2: _from_format_2, 3: _from_format_3}


def migrate(kind: str, version: int, attributes: Attributes) -> None:
    """Change, in place, the ``attributes`` of a file of this ``kind`` and format ``version`` into today's."""
    for older, step in _STEPS.items():
        if version <= older:
            step(kind, attributes)


def renamed_variables(kind: str | None, version: int) -> dict[str, str]:
    """For each variable of such a file whose name has changed, from its name there to today's."""
    if kind == "closure_state" and version <= 2:
        return {name: f"held_{name}" for name in ("terms", "variance", "novelty", "doubt")}
    return {}
