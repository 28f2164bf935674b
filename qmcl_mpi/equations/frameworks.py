"""Solvers in JAX and in PyTorch, whose adjoints come for free. Neither is imported before the first call."""

from functools import cached_property
from typing import Any

import numpy as np

from ..base import Array
from .solver import Solver


class JaxSolver(Solver):
    """A `Solver` whose `step` is written in JAX. It is compiled, and differentiated."""

    def step(self, state: Any, forcing: Any) -> Any:
        """As `Solver.advance`, for one member: the arrays are (field, x[, y[, z]])."""
        raise NotImplementedError

    @cached_property
    def _compiled(self) -> tuple[Any, Any]:
        import jax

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
        """As `Solver.advance`, on tensors of double precision on the CPU. Move them where you like."""
        raise NotImplementedError

    def advance(self, state: Array, forcing: Array) -> Array:
        import torch

        with torch.no_grad():
            return self.step(torch.tensor(state), torch.tensor(forcing)).cpu().numpy()

    def adjoint(self, state: Array, forcing: Array, gradient: Array) -> tuple[Array, Array]:
        import torch

        inputs = [torch.tensor(values, requires_grad=True) for values in (state, forcing)]
        later = self.step(*inputs)
        of_state, of_forcing = torch.autograd.grad(later, inputs, torch.tensor(gradient).to(later))
        return of_state.numpy(), of_forcing.numpy()
