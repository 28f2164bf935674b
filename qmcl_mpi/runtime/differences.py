"""How two identities differ, in words. An identity is a JSON record of all that a result depends on."""

import json
from typing import Any

from ..solvers.probe import is_sketch, sketches_agree


def _is_table(value: Any) -> bool:
    return isinstance(value, dict)


def differences(old: Any, new: Any, key: str = "") -> list[str]:
    """One phrase for each entry that has changed. Sketches count as equal within their round-off."""
    if is_sketch(old) and is_sketch(new):
        return [] if sketches_agree(old, new) else [f"the system now computes another {key.rpartition('.')[2]}"]
    if key == "probe" and new and not old:
        return ["it does not record what its system computed"]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) and any(map(_is_table, new)):
        return differences(dict(enumerate(old)), dict(enumerate(new)), key)
    if _is_table(old) and _is_table(new):
        names = dict.fromkeys([*new, *old])
        found = [differences(old.get(name), new.get(name), f"{key}.{name}".lstrip(".")) for name in names]
        return list(dict.fromkeys(phrase for phrases in found for phrase in phrases))
    return [] if old == new else [f"{key} was {json.dumps(old):.80}, now {json.dumps(new):.80}"]
