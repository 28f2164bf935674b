"""Arrays that look like fields on a flat grid, and are not: spectra, and fields on spheres and disks."""

import re
from dataclasses import replace

from ...domain.grid import AXES
from .catalogue import leaf
from .description import Description, is_complex
from .names import TIME, TRAJECTORY
from .variables import Axis, Variable

_WAVENUMBER = r"k_?[xyz]|wave_?(number|num|vector)s?(_\w+)?|[xyz]_wave_?numbers?|freq_[xyz]"
_MAYBE_WAVENUMBER = r"[klmn]|kk|ll|k\d|modes?|harmonics?"  # as often mere indices
_PER_LENGTH = r"((1|rad(ians?)?|cycles?) ?(/|per) ?\w*m\w*|(rad(ians?)? |cycles? )?\w*m\^?-1)"
_TRANSFORMED = r"\w+?_?(hat|fft|fourier)"
_CURVED = r"(log_?)?r|radius|theta|phi|colat(itude)?|azimuth"


def _counts_waves(description: Description, variable: Variable, axis: Axis) -> bool:
    if re.fullmatch(_WAVENUMBER, axis.name, re.IGNORECASE):
        return True
    if axis.coordinate is not None:
        quantity = axis.coordinate.quantity
        if re.search("wave ?number", quantity.long_name.lower()) or re.fullmatch(_PER_LENGTH, quantity.units):
            return True
        if not re.fullmatch(_MAYBE_WAVENUMBER, leaf(axis.coordinate.origin)):
            return False
    vectors = (name for name, entry in description.entries.items() if [axis.size] == [n for n in entry.shape if n > 1])
    names = [axis.name] if axis.name else vectors
    is_indexed = {"i", "j"} & {own.name for own in variable.axes}
    is_named_so = any(re.fullmatch(f"{_WAVENUMBER}|{_MAYBE_WAVENUMBER}", leaf(name)) for name in names)
    is_transformed = re.fullmatch(_TRANSFORMED, variable.name, re.IGNORECASE)
    return bool((is_named_so and not is_indexed) or is_transformed) and is_complex(replace(variable, part=None))


def spectrum_fault(description: Description, variable: Variable) -> str | None:
    """Words on a variable whose space axes count wavenumbers, if they do."""
    for axis in variable.axes:
        is_space = axis.size > 1 and axis.picked is None and axis.role not in (TRAJECTORY, TIME)
        if is_space and (axis.role in AXES or axis.role is None) and _counts_waves(description, variable, axis):
            return (
                f"it is a spectrum along {axis.name or axis.role}, not values on a grid; transform Fourier "
                "coefficients back first, with numpy.fft.irfftn or ifftn"
            )
    return None


def curvature(description: Description, variable: Variable) -> str | None:
    """The name of the coordinates, if the file says that they are not Cartesian."""
    stated = description.catalogue.attributes.get("grid_type")
    if isinstance(stated, str) and re.search("spher|cylind|polar", stated.lower()):
        return stated.lower()
    names = [axis.name for axis in variable.axes if axis.size > 1 and re.fullmatch(_CURVED, axis.name, re.IGNORECASE)]
    return f"spherical or polar ({', '.join(names)})" if len(names) > 1 else None
