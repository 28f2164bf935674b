"""The keys that the automatic closure chooses, and what the user's own keys leave open."""

from typing import Any, Literal

from .sections import MEMORYLESS, REFINABLE, ForecastSettings

Choice = dict[str, Any]  # {"section.key": value}

STENCIL, SAMPLES, WHITENING = "conditioning.stencil", "conditioning.samples", "conditioning.whitening"
BANDWIDTH, FADING, DELAYS = "conditioning.bandwidth_factor", "conditioning.memory", "conditioning.delays"
REGULARISATION, BASIS_SIZE = "measurement.regularisation", "basis.size"
NOISE, MINIBATCHES, WINDOWS = "refinement.noise", "refinement.minibatches", "refinement.windows"
CORRECTIONS = "refinement.corrections"
GROWTH = "measurement.growth"
PATCH, AMPLITUDE, RELATIVE = "measurement.patch", "measurement.amplitude", "conditioning.relative"
SYMMETRY, ANCHOR_COUNT = "refinement.symmetry", "conditioning.anchors"
ALL_VIEWS, ROUGHNESS, HOLD = "forecast.all_views", "forecast.roughness", "forecast.hold"
UNROLL, WARM_UP, LONG_WEIGHT = "refinement.unroll", "refinement.warm_up", "refinement.long_weight"
# Those that training reports.
SHOWN = (
    STENCIL,
    SAMPLES,
    PATCH,
    GROWTH,
    REGULARISATION,
    NOISE,
    UNROLL,
    MINIBATCHES,
    WINDOWS,
    ROUGHNESS,
    LONG_WEIGHT,
    CORRECTIONS,
)
USUAL_FADING = 0.97


def basis_keys(given: Choice) -> list[str]:
    """The user's keys that ask for a basis."""
    if given.get("basis.kind") == "none":
        return []
    return [key for key in given if key.startswith("basis.") and key != "basis.solver"]


def obstacles(given: Choice) -> list[str]:
    """The user's keys that ask for parts which refinement does not cover."""
    found = [key for key, value in REFINABLE.items() if given.get(key, value) != value]
    if given.get("basis.kind") == "per_trajectory":
        found.append("basis.kind")
    elif given.get(FADING) == 0:  # a basis that carries no memory
        found += basis_keys(given)
    if given.get(SAMPLES) == "all":
        found.append(SAMPLES)
    return found


def memory_keys(given: Choice) -> list[str]:
    """The user's keys that only a closure with memory can keep."""
    if given.get(FADING) == 0:
        return []
    found = basis_keys(given)
    if FADING in given:
        found.append(FADING)
    if given.get(DELAYS) == 2:
        found.append(DELAYS)
    return found


def memory_options(
    wish: bool | Literal["auto"] | None, given: Choice, forecast: ForecastSettings
) -> list[tuple[bool, Choice]]:
    """For closure.memory = ``wish``, each candidate: whether it refines a memory, and the user's keys that it keeps."""
    calling = memory_keys(given)
    barring = [key for key, value in MEMORYLESS.items() if given.get(key) == value]
    if forecast.hold > 1:
        barring.append(HOLD)
    if forecast.roughness:
        barring.append(ROUGHNESS)
    if barring and (wish is True or (wish is None and calling)):
        raise ValueError(f"{'closure.memory = true' if wish else calling[0]} asks for memory, but {barring[0]} bars it")
    if wish is False and calling:
        raise ValueError(f"{calling[0]} asks for memory, but closure.memory is false")
    if obstacles(given):
        return [(False, {FADING: USUAL_FADING} | given if wish is True else given)]
    if wish is None:
        # Without a warm-up a forecast has no past, and validation could not show that memory pays.
        wish = True if calling else "auto" if forecast.warm_up else False
    without = {key: value for key, value in given.items() if key not in (*calling, WARM_UP)}
    if wish is True:
        return [(True, given)]
    if wish == "auto" and not barring:
        return [(False, without), (True, given)]
    return [(False, without)]
