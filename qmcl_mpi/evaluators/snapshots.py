"""A closure on whole snapshots that one rank holds."""

from collections.abc import Sequence

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..domain.domain import along
from ..domain.estimate import Estimate
from ..domain.faces import Faces
from ..domain.grid import Grid
from ..model.model import Model
from ..model.shards import ModelPart
from ..parallel.communicator import Communicator
from .online import OnlineClosure


class SnapshotClosure:
    """For the ``members`` of a batch on a ``grid``. Its estimates are tendencies, whatever the model's form."""

    def __init__(
        self,
        model: Model,
        options: ForecastSettings,
        grid: Grid,
        members: Sequence[int] = (0,),
        path: str | None = None,
    ) -> None:
        self._domain, alone = model.domain.on(grid), Communicator()
        part = ModelPart(model.moved(self._domain), options.model_copy(update={"hold": 1}), len(members))
        self.online = OnlineClosure(part, self._domain.halo(alone, [grid.whole], model.spec.reach), members, path)
        self._faces = Faces(self._domain, alone, [grid.whole])

    def evaluate(self, inputs: Array, valid: Array | None = None) -> Estimate:
        """For ``inputs`` (input, batch, *cells). Which cells are ``valid`` holds until it is given anew."""
        if valid is not None:
            self.online.set_mask(valid)
        estimate, grid = self.online.evaluate(inputs), self._domain.grid
        if self._domain.form == "tendency":
            return estimate
        variance = None
        if estimate.variance is not None:  # the faces' errors count as independent
            variance = np.zeros((len(self._domain.outputs), *inputs.shape[1:]))
            for axis, faces in enumerate(self._faces.start(estimate.variance)()):
                both = faces[along(grid.ndim, axis, slice(1, None))] + faces[along(grid.ndim, axis, slice(-1))]
                variance += both / (grid.spacing[axis] or 1.0) ** 2
        tendency = self._domain.convergence(self._faces.start(estimate.terms, estimate.wall_terms)())
        in_water = self._domain.valid_in(inputs)
        if in_water is not None:  # a flux on a coast acts on the water alone
            tendency *= in_water
            if variance is not None:
                variance *= in_water
        return Estimate(tendency, variance, estimate.novelty)
