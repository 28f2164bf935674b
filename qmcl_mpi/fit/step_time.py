"""The modelled time of a step, in nanoseconds for each cell, with everything compiled and in single precision.

The figures fit the gallery on a core with AVX-512. Only their ratios are used.
"""

from ..config.spec import ModelSpec
from ..domain.domain import OWN_SCHEME
from ..equations.solver import Solver
from ..equations.system import System
from ..solvers.scheme import method_of

FACE = {OWN_SCHEME: 0.6, "upwind5": 1.1, "muscl": 1.1, "weno5": 1.8}  # of one field in one stage
BLACK_BOX = 1000.0  # a clock would make the model depend on the machine's load
MULTIPLY_ADD = 1 / 88
SITE, FEATURE, EXPERT = 4.0, 0.2, 0.3  # beside the products, in each view that is evaluated
FIELD = 1.3  # in each view, even of a site that is skipped


def solver_time(system: System, scheme: str) -> float:
    if isinstance(system, Solver):
        return BLACK_BOX
    return FACE[scheme] * method_of(system, scheme).stages * system.ndim * len(system.fields)


def closure_time(spec: ModelSpec, rough_share: float = 1.0, hold: int = 1) -> float:
    """If only a share of the sites answers, once in ``hold`` steps."""
    stencil = spec.stencil
    products = spec.site_flops / 2
    if spec.patches is None:  # the whitening and the novelty
        products += stencil.size**2 + spec.conditioning.anchors * (stencil.size + 2)
    site = SITE + FEATURE * stencil.size + EXPERT * int(spec.conditioning.samples) + MULTIPLY_ADD * products
    return stencil.views * (FIELD * len(stencil.inputs) + rough_share * site) / hold
