"""The loss of a minibatch in PyTorch, for linear experts in our own solver. Autograd gives its gradient.

Reading and scaling a stencil are one convolution, and the head has its features last, which suits this library.
"""

from typing import Any

import numpy as np
import torch
from torch.nn import functional

from qmcl_mpi.base import Array
from qmcl_mpi.data.linearised_windows import LinearisedWindows
from qmcl_mpi.data.read_ahead import Key
from qmcl_mpi.domain.stencil import Stencil
from qmcl_mpi.fit.learner import HeadLearner
from qmcl_mpi.fit.minibatches import Share
from qmcl_mpi.fit.rollout_loss import RolloutLoss
from qmcl_mpi.model.features import LEAST_RATIO

Tensor = torch.Tensor


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))


class _Step(torch.nn.Module):
    """From the error (window, field, *patch) to that of the next step. It needs fluxes, and jumps as regressors."""

    def __init__(self, learner: HeadLearner, windows: LinearisedWindows, stencil: Stencil) -> None:
        super().__init__()
        features, domain, self.reach = learner.features, windows.domain, stencil.reach
        assert domain.form == "flux" and not features.offset and windows.reach == stencil.reach
        self.fields, self.ndim, self.size, query = len(domain.fields), domain.grid.ndim, stencil.size, features.query
        self.levels, self.least_size, self.length = (
            len(query.levels),
            float(query.least_size),
            float(query.shape_length),
        )
        self.kept, self.offsets = list(map(float, windows.method.kept)), windows.offsets.tolist()
        self.margin, self.shape = int(abs(windows.offsets).max()), windows.shape
        box = (self.fields, *[2 * stencil.reach + 1] * self.ndim)
        impulses = np.eye(np.prod(box) + 1, np.prod(box)).reshape(-1, *box).swapaxes(0, 1)  # and then no impulse
        scaled = (stencil.features(impulses) @ features.matrix.T).reshape(impulses.shape[1], -1)
        self.reading, self.bias = _tensor((scaled[:-1] - scaled[-1]).T.reshape(-1, *box)), _tensor(scaled[-1])
        self.is_bent, self.gains = (
            torch.from_numpy(query.log_gains > 0),
            _tensor(np.where(query.log_gains > 0, query.log_gains, 1)),
        )
        averaging = stencil.averaging_matrix().reshape(-1, stencil.observables, stencil.views)
        self.averaging = _tensor(averaging.T.reshape(-1, len(averaging)))

    def _terms(self, state: Tensor, keys: Tensor, table: Tensor) -> Tensor:
        convolve = (functional.conv1d, functional.conv2d)[self.ndim - 1]
        scaled = convolve(state, self.reading, self.bias).movedim(1, -1).reshape(-1, self.size)
        levels, jumps = scaled[:, : self.levels], scaled[:, self.levels :]
        levels = torch.where(self.is_bent, (1 + self.gains * levels).clamp(min=LEAST_RATIO).log() / self.gains, levels)
        size = (jumps.square().sum(dim=1, keepdim=True) + self.least_size**2).sqrt()
        queries = torch.cat([levels, jumps * (self.length / size), size.log()], dim=1)
        weights = torch.addmm(keys[:, -1], queries, keys[:, :-1].T).softmax(dim=1)
        answers = ((weights @ table.T).reshape(len(jumps), -1, jumps.shape[1]) * jumps[:, None]).sum(dim=2)
        return (answers.reshape(len(state), *self.shape, -1) @ self.averaging).movedim(-1, 1)

    def _moved(self, values: Tensor, offsets: list[list[int]]) -> list[Tensor]:
        padded = functional.pad(values, [self.margin] * 2 * self.ndim)
        boxes = [
            [slice(self.margin + i, self.margin + i + n) for i, n in zip(own, self.shape, strict=True)]
            for own in offsets
        ]
        return [padded[(..., *box)] for box in boxes]

    def forward(
        self, error: Tensor, state: Tensor, terms: Tensor, jacobian: Tensor, keys: Tensor, table: Tensor
    ) -> Tensor:
        wrong = self._terms(state + functional.pad(error, [self.reach] * 2 * self.ndim), keys, table) - terms
        push, stepped = torch.zeros_like(error), error
        for axis, flux in enumerate(wrong.split(self.fields, dim=1)):
            push = push + flux - self._moved(flux, [[int(other == axis) for other in range(self.ndim)]])[0]
        for kept in self.kept:
            around = torch.stack(self._moved(stepped, self.offsets), dim=2)
            stepped = kept * error + (1 - kept) * ((jacobian * around[:, None]).sum(dim=(2, 3)) + push)
        return stepped


class TorchLoss(RolloutLoss):
    """The windows and the optimiser are ours."""

    def __init__(
        self,
        learner: HeadLearner,
        windows: LinearisedWindows,
        share: Share,
        stencils: list[Stencil],
        noise: float,
        compiles: bool,
    ) -> None:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        steps = [_Step(learner, windows, stencil) for stencil in stencils]
        super().__init__(
            learner, windows, share, [torch.compile(own, dynamic=False) if compiles else own for own in steps], noise
        )

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        batch = self._draw(key)
        experts = self._learner.by_name["table"]
        step = self._unrollings[key[2] % len(self._unrollings)]
        state, *others = batch.truth.arrays()
        terms, jacobian, defect = (_tensor(own).reshape(*own.shape[:-1], *self._windows.shape) for own in others)
        keys, table = _tensor(self._learner.parameters[0]).requires_grad_(), _tensor(experts.array()).requires_grad_()
        loudness = self._noise * batch.loudness
        error = _tensor(level * loudness[:, None, None] * batch.noise).reshape(defect.shape[1:]).requires_grad_()
        squares, state = 0.0, _tensor(state)
        for i in range(len(state)):
            error = step(error, state[i], terms[i], jacobian[i], keys, table.flatten(0, 1)) + defect[i]
            squares = squares + error.square().flatten(1).mean(dim=1)
        losses = squares / len(state)
        (2 * _tensor(self._gains(loudness, level)) * (losses + self._loss_floor(level)).sqrt()).sum().backward()
        gradients = keys.grad.numpy(), experts.gradient(table.grad.numpy())
        return np.concatenate([own.ravel() for own in gradients]), losses.detach().numpy()
