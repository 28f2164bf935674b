"""Our memoryless closures as PyTorch modules, from padded states to faded terms, in single precision.

Every linear map of a stencil is one convolution, and the rest has its features last, which suits these libraries.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from qmcl_mpi.base import Array
from qmcl_mpi.domain.stencil import Stencil
from qmcl_mpi.model.features import LEAST_RATIO, LEAST_SCALE_FREE_SIZE, LEAST_WHITENED_SIZE, SHAPE_POWER
from qmcl_mpi.model.model import Model
from qmcl_mpi.model.novelty import HANDOVER
from qmcl_mpi.model.shards import ModelPart

Tensor = torch.Tensor


class _WithArrays(torch.nn.Module):
    def keep(self, **arrays: Any) -> None:
        for name, values in arrays.items():
            self.register_buffer(name, torch.tensor(np.array(values, np.float32, order="C")))


class Refined(_WithArrays):
    """In one dimension: (batch, field, padded cell) to (batch, cell, term)."""

    def __init__(self, part: ModelPart) -> None:
        super().__init__()
        model, (shard,), stencil = part.model.heads[0], part.heads[0].shards, part.workload.stencil
        self.views, self.fields, self.size = stencil.views, stencil.observables, stencil.size
        self.begin, self.end = (share * part.workload.options.novelty_limit for share in HANDOVER)
        width, scaling, log_gains = 2 * stencil.reach + 1, model.kernel.scaling, model.kernel.query.log_gains
        impulses = np.eye(self.fields * width).reshape(-1, self.fields, width).swapaxes(0, 1)
        responses = (stencil.features(impulses) @ scaling.matrix).reshape(self.fields, width, -1)
        self.keep(
            reading=responses.transpose(2, 0, 1),
            offset=np.tile(-scaling.mean @ scaling.matrix, self.views),
            log_gains=np.where(log_gains > 0, log_gains, 1.0),
            bent=log_gains > 0,
            anchors=model.novelty.keys[:-2],
            anchor_offsets=model.novelty.keys[-1],
            radii=model.novelty.radii,
            keys=2 * shard.keys[:, :-1].T,
            key_offsets=2 * (shard.keys[:, -1] + np.log(shard.root_weight)),
            table=shard.table[:, 1 : 1 + (self.size + 1) * self.fields],
            averaging=stencil.averaging_matrix().reshape(-1, self.fields, self.views).T.reshape(-1, self.fields),
        )

    def forward(self, padded: Tensor) -> Tensor:
        scaled = functional.conv1d(padded, self.reading, self.offset).transpose(1, 2).reshape(-1, self.size)
        closeness, nearest = torch.addmm(self.anchor_offsets, scaled, self.anchors).max(dim=1)
        novelty = (closeness - (scaled * scaled).sum(dim=1)).abs().sqrt() / self.radii[nearest]
        trust = ((self.end - novelty) / (self.end - self.begin)).clamp(0, 1)

        levels, jumps = scaled[:, : self.fields], scaled[:, self.fields :]
        bent = (1 + self.log_gains * levels).clamp(min=LEAST_RATIO).log() / self.log_gains
        size = ((jumps * jumps).sum(dim=1, keepdim=True) + LEAST_WHITENED_SIZE**2).sqrt()
        length = (self.size - self.fields) ** SHAPE_POWER
        queries = torch.cat([levels + self.bent * (bent - levels), jumps * (length / size), size.log()], dim=1)
        weights = torch.addmm(self.key_offsets, queries, self.keys).softmax(dim=1)
        parts = (weights @ self.table).reshape(-1, self.size + 1, self.fields)
        seen = (parts[:, 0] + (scaled[:, :, None] * parts[:, 1:]).sum(dim=1)) * trust[:, None]
        return seen.reshape(len(padded), -1, self.views * self.fields) @ self.averaging


def _on_jumps(stencil: Stencil, rows: Array) -> Array:
    """Rows over a stencil as kernels (row, input, y, x), each with zero at its centre."""
    side = 2 * (stencil.reach - stencil.patch_reach) + 1
    kernels = np.zeros((len(rows), len(stencil.inputs), side, side))
    window = np.repeat(np.arange(len(stencil.inputs)), stencil.window_sizes)
    kernels[(slice(None), window, *(stencil.offsets[0] + side // 2).T)] = rows[:, : stencil.values]
    kernels[:, :, side // 2, side // 2] = 0.0
    return kernels


class _Layer(_WithArrays):
    """One output of the turbulence model, which is free of scale and sees only jumps."""

    def __init__(self, model: Model, index: int, limit: float, by_shifts: bool) -> None:
        super().__init__()
        head, stencil, patches = model.heads[index], model.spec.stencils[index], model.spec.patches
        assert patches.scale_free and set(stencil.inputs) <= set(patches.relative) and stencil.views == 1
        self.inputs, self.reach, self.growth = list(stencil.inputs), stencil.reach - stencil.patch_reach, patches.growth
        self.samples, self.side, self.by_shifts = len(head.experts.table), patches.width, by_shifts
        self.sharpest = float(limit * head.novelty.ranges[0])
        both = np.concatenate([2 * head.keys(slice(None)), head.experts.table])
        linear, squares = _on_jumps(stencil, both), _on_jumps(stencil, head.kernel.query.size_weights[None])
        linear[:, :, self.reach, self.reach] = -linear.sum(axis=(2, 3))
        self.keep(
            scale=1 / model.read("spread", ())[self.inputs, None, None],
            linear=linear,
            constant=both[:, -1],
            squares=np.concatenate([squares[0], squares[0]])[:, None],
            total=squares.sum(axis=(2, 3))[0, :, None, None],
            patches=head.experts.patches.T * head.experts.unit,
        )

    def forward(self, padded: Tensor) -> Tensor:
        scaled, count, reach = padded[:, self.inputs] * self.scale, len(self.inputs), self.reach
        centre = scaled[:, :, reach:-reach, reach:-reach]
        sums = functional.conv2d(torch.cat([scaled * scaled, scaled], dim=1), self.squares, groups=2 * count)
        square = (sums[:, :count] + centre * (self.total * centre - 2 * sums[:, count:])).sum(dim=1)
        size = (square.clamp(min=0) + LEAST_SCALE_FREE_SIZE**2).sqrt()[..., None]
        both = functional.conv2d(scaled, self.linear).permute(0, 2, 3, 1) / size + self.constant
        exponents, answers = both[..., : self.samples], both[..., self.samples :]
        sharpness = (exponents * exponents).mean(dim=3, keepdim=True).clamp(min=self.sharpest**2)
        strengths = exponents.softmax(dim=3) * answers * (size**self.growth * self.sharpest**2 / sharpness)
        if self.by_shifts:
            laid, side = self.patches.T @ strengths.reshape(-1, self.samples).T, self.side
            laid, (height, width) = laid.reshape(side, side, *size.shape[1:3]), (n - side + 1 for n in size.shape[1:3])
            rows = sum(laid[i, :, i : i + height] for i in range(side))
            output = sum(rows[j, :, j : j + width] for j in range(side))
        else:
            kernel = self.patches.reshape(1, self.samples, self.side, self.side)
            output = functional.conv2d(strengths.permute(0, 3, 1, 2), kernel)[0, 0]
        return output - output.mean()


class Turbulence(torch.nn.Module):
    """(1, input, *padded) to (output, *cells). Patches are laid ``by_shifts`` of a product, or by a convolution."""

    def __init__(self, model: Model, limit: float, by_shifts: bool) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(_Layer(model, i, limit, by_shifts) for i in range(len(model.heads)))

    def forward(self, padded: Tensor) -> Tensor:
        return torch.stack([layer(padded) for layer in self.layers])


def runtimes(module: torch.nn.Module, padded: Array, threads: int, scratch: str) -> dict[str, Callable[[], Array]]:
    """Each way of running the module, by its library and mode."""
    import onnxruntime

    single = np.ascontiguousarray(padded, np.float32)
    given = torch.from_numpy(single)
    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)
    torch.onnx.export(module.eval(), (given,), f"{scratch}/model.onnx", input_names=["padded"], dynamo=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(f"{scratch}/model.onnx", options, ["CPUExecutionProvider"])
    script = torch.jit.optimize_for_inference(torch.jit.trace(module, given))
    modes = {"eager": module, "TorchScript": script, "compiled": torch.compile(module, dynamic=False)}
    found = {f"PyTorch, {name}": lambda run=run: run(given).numpy() for name, run in modes.items()}
    return found | {"ONNX Runtime": lambda: session.run(None, {"padded": single})[0]}
