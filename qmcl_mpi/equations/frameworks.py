"""Solvers in JAX and in PyTorch, whose adjoints come for free. Neither is imported before the first call."""

import os
from functools import cached_property
from typing import Any

import numpy as np

from ..base import Array
from .solver import Solver


class JaxSolver(Solver):
    """A `Solver` whose `step` is written in JAX. It is compiled, and differentiated.

    It switches JAX to double precision, unless you set the variable JAX_ENABLE_X64 yourself.
    """

    def step(self, state: Any, forcing: Any) -> Any:
        """As `Solver.advance`, for one member: the arrays are (field, x[, y[, z]])."""
        raise NotImplementedError

    @cached_property
    def _compiled(self) -> tuple[Any, Any]:
        import jax

        if "JAX_ENABLE_X64" not in os.environ:
            jax.config.update("jax_enable_x64", True)

        def forward(state: Any, forcing: Any) -> Any:
            return jax.vmap(lambda *member: self.step(*member), in_axes=1, out_axes=1)(state, forcing)

        def backward(state: Any, forcing: Any, gradient: Any) -> Any:
            later, pull_back = jax.vjp(forward, state, forcing)
            return pull_back(gradient.astype(later.dtype))

        return jax.jit(forward), jax.jit(backward)

    def advance(self, state: Array, forcing: Array) -> Array:
        return np.asarray(self._compiled[0](state, forcing))

    def adjoint(self, state: Array, forcing: Array, gradient: Array) -> tuple[Array, Array]:
        of_state, of_forcing = self._compiled[1](state, forcing, gradient)
        return np.asarray(of_state), np.asarray(of_forcing)


class TorchSolver(Solver):
    """A `Solver` whose `step` is written in PyTorch. It is differentiated."""

    def step(self, state: Any, forcing: Any) -> Any:
        """As `Solver.advance`, on tensors of double precision on the CPU. You may move them, or change them."""
        raise NotImplementedError

    def advance(self, state: Array, forcing: Array) -> Array:
        import torch

        with torch.no_grad():
            return self.step(torch.tensor(state), torch.tensor(forcing)).cpu().numpy()

    def adjoint(self, state: Array, forcing: Array, gradient: Array) -> tuple[Array, Array]:
        import torch

        inputs = [torch.tensor(values, requires_grad=True) for values in (state, forcing)]
        # A step may work in place, so it gets copies, and the way back keeps its own copy of all that it needs.
        with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda saved: saved):
            later = self.step(*(values.clone() for values in inputs))
        of_state, of_forcing = torch.autograd.grad(later, inputs, torch.tensor(gradient).to(later))
        return of_state.numpy(), of_forcing.numpy()


def differentiates_itself(solver: Solver) -> bool:
    """Whether its adjoint comes from JAX or PyTorch, and not from the user."""
    return type(solver).adjoint in (JaxSolver.adjoint, TorchSolver.adjoint)
