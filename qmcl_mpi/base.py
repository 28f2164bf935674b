"""Types shared by every layer."""

import difflib
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

Array = NDArray[Any]


def slices(count: int, size: int, start: int = 0) -> Iterator[slice]:
    """Cut ``range(start, count)`` into consecutive slices of at most ``size``."""
    size = max(1, size)
    return (slice(first, min(first + size, count)) for first in range(start, count, size))


def _whole(value: Any) -> Any:
    """People write counts as 1e3, which TOML reads as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Natural = Annotated[int, BeforeValidator(_whole), Field(ge=0, le=10**12)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, le=10**12)]
Few = Annotated[Count, Field(le=1024)]
Positive = Annotated[float, Field(ge=1e-30, le=1e30)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Names = Annotated[list[Annotated[str, Field(min_length=1)]], Listed]


class Section(BaseModel):
    """Immutable settings that refuse unknown keys, wrong types and NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


def rounded(value: float, digits: int = 2) -> str:
    """To so many significant digits, and never with an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def percent(share: float) -> str:
    return rounded(100 * share) + "%"


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from: {', '.join(choices) or 'nothing'}"


def explain(error: ValidationError, model: type[BaseModel], prefix: str = "") -> str:
    """Word a validation error in terms of config keys."""
    found: dict[str, str] = {}
    for item in error.errors():
        owner: Any = model
        path: list[str] = []
        known: list[str] = []
        for part in item["loc"]:
            if not hasattr(owner, "model_fields"):
                break
            if isinstance(part, int):  # the place in a list of sections
                continue
            known = list(owner.model_fields)
            path.append(str(part))
            owner = owner.model_fields[part].annotation if part in known else None
            owner = next(iter(get_args(owner)), owner)  # an optional section
        key = prefix + ".".join(path)
        if item["type"] == "extra_forbidden":
            text = f"unknown key {key}; {suggestion(path[-1], known)}"
        elif item["type"] == "missing":
            text = f"{key} is missing"
        elif item["type"] == "value_error":
            text = item["msg"].removeprefix("Value error, ")
        elif item["type"] == "model_type":
            text = f"{key} must be a section, [{key}]"
        else:
            text = f"{key} = {item['input']!r:.60}: {item['msg'].replace('Input should', 'must')}"
        if key in found and item["type"] == "literal_error":
            found[key] += f", or be {item['ctx']['expected']}"
        found.setdefault(key, text)
    return "; ".join(found.values())
