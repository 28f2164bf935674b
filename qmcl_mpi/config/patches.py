"""Experts with patches in a config with a [system]: the keys that ask for them or bar them, and their spec."""

from ..base import suggestion
from ..domain.domain import Domain
from ..domain.stencils import on_all_axes
from ..errors import InputError
from .choices import AMPLITUDE, BANDWIDTH, FADING, PATCH, RELATIVE, SAMPLES, STENCIL, Choice, memory_keys
from .sections import ClosureSettings, ConditioningSettings, MeasurementSettings
from .snapshots import DataSettings
from .spec import PatchSpec

GROUP_SIZE = 4  # stored models rest on it
KERNEL_KEYS = ("conditioning.scaling", "conditioning.bandwidth", BANDWIDTH)


def patch_keys(given: Choice) -> list[str]:
    """The user's keys that only experts with patches can keep."""
    found = [key for key in (PATCH, RELATIVE) if given.get(key)]
    return [*found, AMPLITUDE] if AMPLITUDE in given else found


def keys_against_patches(given: Choice) -> list[str]:
    """The user's keys that they cannot keep."""
    found = [key for key in KERNEL_KEYS if key in given]
    if given.get(PATCH) == 0:
        found.append(PATCH)
    if given.get(SAMPLES) == "all" or given.get(SAMPLES, 0) % GROUP_SIZE:
        found.append(SAMPLES)
    if any(width % 2 == 0 for width in given.get(STENCIL, ())):
        found.append(STENCIL)
    return found + memory_keys(given)


def check_patches(given: Choice, closure: ClosureSettings) -> None:
    if not (asking := patch_keys(given)):
        return
    patch = given.get(PATCH, 0)
    if patch and patch % 2 == 0:
        raise ValueError(f"a patch is centred on its cell, so {PATCH} must be odd or 0, not {patch}")
    if closure.method == "spectral":
        raise ValueError(f"{asking[0]} needs closure.method = 'auto' or 'refined'")
    if closure.method == "refined":  # all keys count as given, and those of the kernel have no effect
        if not patch:
            raise ValueError(f"{asking[0]} needs a {PATCH} above 0")
        given = {key: given[key] for key in (SAMPLES, STENCIL, FADING)}
    against = keys_against_patches(given)
    if closure.memory is True:
        against.append("closure.memory")
    if against:
        raise ValueError(
            f"{asking[0]} asks for experts with patches, which cannot keep your {against[0]}: they come in groups of "
            f"{GROUP_SIZE}, need odd stencils, and have no kernel and no memory"
        )


def patch_spec(
    domain: Domain, conditioning: ConditioningSettings, measurement: MeasurementSettings, data: DataSettings
) -> PatchSpec | None:
    """None for linear experts. Each output of the ``data`` has a head; in a solver, one head answers for all fields."""
    if not measurement.patch:
        return None
    seen = [field for field in domain.fields if field != domain.mask]
    relative = data.relative or conditioning.relative
    for name in relative:
        if name not in seen:
            raise InputError(f"{RELATIVE} names {name!r}, which is no field; {suggestion(name, seen)}")

    def windows_of(names: list[str]) -> dict[int, tuple[int, ...]]:
        found = {}
        for name in names:
            widths = data.stencil.get(name, conditioning.stencil)
            found[domain.fields.index(name)] = on_all_axes(widths, domain.grid.ndim, f"the stencil of {name}")
        return found

    amplitude = data.amplitude if data.outputs else measurement.amplitude
    growth = next(power for power in (amplitude, measurement.growth, 1.0) if power is not None)
    return PatchSpec(
        outputs=[(output,) for output in range(len(data.outputs))] or [tuple(domain.changing)],
        windows=[windows_of(data.sees.get(output, seen)) for output in data.outputs] or [windows_of(seen)],
        width=measurement.patch,
        growth=growth,
        conserving=bool(measurement.conserving),
        relative=tuple(map(domain.fields.index, relative)),
        scale_free=amplitude is not None,
        groups=1 if data.outputs else int(conditioning.samples) // GROUP_SIZE,
    )
