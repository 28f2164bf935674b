"""Whether two texts stand for one unit, as "m/s" and "m s-1" do. Nothing is converted."""

import re
from collections import Counter

_PREFIXES = {"": "", "k": "kilo", "h": "hecto", "d": "deci", "c": "centi", "m": "milli", "u": "micro", "n": "nano"}
_PREFIXED = {"m": "met(er|re)s?", "s": "sec(ond)?s?", "g": "grams?", "Pa": "pascals?", "N": "newtons?", "W": "watts?"}
_PLAIN = {
    **{"min": "minutes?", "h": "hrs?|hours?", "d": "days?", "yr": "years?", "ft": "f(ee|oo)t", "kt": "knots?"},
    **{
        "K": "kelvins?|deg(rees?)?_?k",
        "degC": "°c|(deg(rees?)?_?)?celsius|deg(rees?)?_?c",
        "hPa": "mb|mbar|millibars?",
    },
}
_SPELLINGS = {
    prefix + symbol: f"{long_prefix}(?:{name})"
    for prefix, long_prefix in _PREFIXES.items()
    for symbol, name in _PREFIXED.items()
} | _PLAIN


def _powers(units: str) -> dict[str, int] | None:
    """Of each symbol, or None if any part of the text is not understood."""
    if re.search(r"\bms\W*-", units):  # as often metres per second as the inverse of milliseconds
        return None
    powers: Counter[str] = Counter()
    text = re.sub(r"\*\*|\^", "", units).replace("µ", "u").replace("μ", "u").replace(" per ", "/")
    for place, part in enumerate(text.split("/")):
        for factor in re.findall(r"[^\s.*]+", part):
            name, power = re.fullmatch(r"(.*?)(-?\d+)?", factor).groups()  # type: ignore[union-attr]
            spelt = (
                symbol for symbol, long in _SPELLINGS.items() if name == symbol or re.fullmatch(long, name.lower())
            )
            if symbol := next(spelt, None):
                powers[symbol] += int(power or 1) * (-1 if place else 1)
            elif factor != "1":
                return None
    return {symbol: power for symbol, power in powers.items() if power}


def are_same(one: str, other: str) -> bool | None:
    """None if that cannot be told. A unit that is not stated agrees with any."""
    if one == other or not one or not other:
        return True
    first, second = _powers(one), _powers(other)
    if first is None or second is None:
        return None
    # Newtons, watts and pascals can be written in other symbols.
    derived = [{symbol[-1] for symbol in own if symbol.endswith(("N", "W", "Pa"))} for own in (first, second)]
    return first == second if derived[0] == derived[1] else None
