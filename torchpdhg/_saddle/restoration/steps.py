"""Step sizes for restoration: how they are shared among the blocks, and their first ratio."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.contrast import measure_contrast
from torchpdhg._saddle.factor import as_factor
from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.restoration.parts import Parts
from torchpdhg._saddle.scaling import Scaling
from torchpdhg._saddle.structure import Tuning
from torchpdhg._tensors import Parameter, tensor_like

_DATA_SHARE = 0.5
_FIELD = 0.1
_SECOND = 1.0
_C = 1.0
_SLACK = None
_RELAX = 1.8


class BlockScales(NamedTuple):
    """Factors of τ and of each block's σ, and the norm of the operator scaled by their roots."""

    primal: Parameter
    dual: list[Parameter]
    norm: float


def block_scales(problem: Problem, parts: Parts) -> BlockScales:
    """Keep the regulariser's first-order step at σ, and fit the others to it."""
    D = parts.gradient.norm() or 1.0
    primal: Parameter = 1.0
    dual: list[Parameter] = [1.0]
    norm = D
    if (second_order := parts.second_order) is not None:
        dims = second_order.spatial_dims
        field, second = _FIELD * D, _SECOND / (_FIELD * D * second_order.ratio)

        def per_plane(factors: list[float]) -> Tensor:
            squares = torch.tensor(factors, dtype=problem.dtype, device=problem.device).square()
            return squares.reshape(-1, *(1,) * dims)

        primal = per_plane([1.0] + [field] * dims)
        dual = [per_plane([1.0] * dims + [second] * (dims * (dims + 1) // 2))]
        norm = second_order.scaled_norm(field, second)
    if parts.is_split:
        data_norm = norm * math.sqrt(_DATA_SHARE / (1 - _DATA_SHARE))
        dual.insert(0, (data_norm / (parts.data.operator.norm() or 1.0)) ** 2)
        norm = math.hypot(norm, data_norm)
    return BlockScales(primal, dual, norm)


def choose_tuning(
    problem: Problem, parts: Parts, guess: Tensor, scales: BlockScales | None, has_gap: bool
) -> Tuning:
    gradient = parts.gradient
    size = gradient.in_shape[-gradient.spatial_dims :]
    contrast = measure_contrast(problem._batch.flatten(guess), size)
    width = contrast.ceiling - contrast.floor
    distance = np.maximum(contrast.roughness, 0.01 * width)
    shape = (*problem.batch_shape, *gradient.in_shape[: -len(size)], 1, *size)
    radius = as_factor(parts.radius, shape, problem).typical()
    with np.errstate(all="ignore"):
        ratio = _C * radius / distance
    ratio = np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)
    return Tuning(
        "pdhg", _RELAX, ratio=ratio, slack_ratio=_SLACK, scaling=_scaling(problem, parts, scales)
    )


def _scaling(problem: Problem, parts: Parts, scales: BlockScales | None) -> Scaling | None:
    if scales is None or not (parts.is_split or parts.second_order):
        return None
    example = torch.empty(0, dtype=problem.dtype, device=problem.device)
    dual = [tensor_like(scale, example) for scale in scales.dual]
    if parts.is_split:
        pairs = zip(dual, parts.blocks, strict=True)
        dual = [torch.cat([s.expand(block.operator.out_shape).flatten() for s, block in pairs])]
    return Scaling(scales.primal if isinstance(scales.primal, Tensor) else None, *dual, scales.norm)
