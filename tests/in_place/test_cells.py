"""The way back from a push to the closure's answers."""

import numpy as np
import pytest

from qmcl_mpi.coupling.decomposition import Decomposition, Request
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.domain.faces import Faces
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.domain.stencils import local_stencil
from qmcl_mpi.in_place.cells import Cells
from qmcl_mpi.parallel.communicator import Communicator


def test_the_gradient_of_the_answers_follows_their_push_on_a_coast():
    random = np.random.default_rng(0)
    grid = Grid.on_box([6, 6], [0.0, 0.0], [6.0, 6.0], [True, True])
    domain = Domain(grid, 1.0, ("u", "v"), "flux", ((-1, 1), (1, -1)), (0, 1), has_coast=True, flux_per_width=True)
    stencil = local_stencil(domain, [2, 1], symmetric=True)
    water = random.random(grid.cells) > 0.3
    boxes = Decomposition(Communicator(), Request(), grid, stencil.ghosts)
    cells = Cells(domain, boxes, stencil.ghosts, water, (0,))
    answers = random.normal(size=(grid.size, stencil.views, stencil.observables))
    terms = stencil.mean(answers, (1, *grid.cells)) * domain.valid_terms(water[None], 0, on_coasts=True)
    push = water * domain.convergence(Faces(domain, Communicator(), [grid.whole]).start(terms)())
    grad_push = random.normal(size=push.shape)
    gradients = cells.answer_gradients(stencil, grad_push, cells.sites(0, 1.0))
    assert terms[0, 0, ~water].any()
    assert np.vdot(gradients, answers) == pytest.approx(np.vdot(grad_push, push))
