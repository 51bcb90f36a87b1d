"""Step sizes for restoration: how they are shared among the blocks, and their first ratio.

The constants are those with the fewest iterations over deblurring, zooming, inpainting, MRI and CT.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.scaling import Scaling
from torchpdhg._images.contrast import measure_contrast
from torchpdhg._images.restoration.least_squares import LeastSquares
from torchpdhg._images.restoration.parts import Parts
from torchpdhg._tensors import Parameter, tensor_like
from torchpdhg.functions import L1, SquaredL2
from torchpdhg.operators import Downsample

# The norm of the scaled data block over the regulariser's. A smooth fidelity damps its own dual,
# and does so fastest if, as in a zoom, K loses no part of it.
_DATA_NORM, _DATA_NORM_L1, _DATA_NORM_ZOOM = 0.6, 1.0, 0.35
_FIELD = 0.13  # TGV's vector field moves this share of the distance that Du could.
_RATIO, _RATIO_L1, _RATIO_ZOOM = 1.5, 4.0, 0.75
_LONGEST = 0.5  # of the width, times the pull on a pixel: the most that y has to carry


class ImageScale(NamedTuple):
    distance: np.ndarray  # how much neighbours typically differ
    offset: np.ndarray  # the typical value, in that unit


class BlockScales(NamedTuple):
    """Factors of τ and of each block's σ, and the norm of the operator scaled by their roots."""

    primal: Parameter
    data: float
    regulariser: Parameter
    norm: float

    def as_scaling(self, problem: Problem, parts: Parts) -> Scaling | None:
        if not (parts.is_split or parts.second_order):
            return None
        example = torch.empty(0, dtype=problem.dtype, device=problem.device)
        dual = tensor_like(self.regulariser, example)
        if parts.is_split:
            pairs = zip((tensor_like(self.data, example), dual), parts.blocks, strict=True)
            dual = torch.cat([s.expand(block.operator.out_shape).flatten() for s, block in pairs])
        return Scaling(self.primal if isinstance(self.primal, Tensor) else None, dual, self.norm)


def block_scales(problem: Problem, parts: Parts) -> BlockScales:
    """Leave the steps of the image and of its first differences, and fit the others to them."""
    norm = parts.gradient.norm() or 1.0
    primal: Parameter = 1.0
    regulariser: Parameter = 1.0
    data = 1.0
    if (second_order := parts.second_order) is not None:
        dims, field = second_order.spatial_dims, _FIELD * norm
        second = 1 / (field * second_order.ratio)

        def per_plane(roots: list[float]) -> Tensor:
            factors = torch.tensor(roots, dtype=problem.dtype, device=problem.device).square()
            return factors.reshape(-1, *(1,) * dims)

        primal = per_plane([1.0] + [field] * dims)
        regulariser = per_plane([1.0] * dims + [second] * (dims * (dims + 1) // 2))
        norm = second_order.scaled_norm(field, second)
    if parts.is_split:
        fidelity, K = parts.data
        share = _DATA_NORM_ZOOM if _is_plain_zoom(parts) else _DATA_NORM
        data_norm = norm * (_DATA_NORM_L1 if isinstance(fidelity, L1) else share)
        data = (data_norm / K.norm()) ** 2
        norm = math.hypot(norm, data_norm)
    return BlockScales(primal, data, regulariser, norm)


def measure_scale(parts: Parts, guesses: Tensor) -> ImageScale:
    """`guesses` has one row per sample."""
    contrast = measure_contrast(guesses, parts.gradient.in_shape[-parts.gradient.spatial_dims :])
    distance = np.maximum(contrast.roughness, 0.01 * (contrast.ceiling - contrast.floor))
    if not distance.all():  # a few bright points on a flat ground
        whole = (guesses.amax(1) - guesses.amin(1)).cpu().numpy()
        distance = np.where(distance > 0, distance, np.where(whole > 0, 0.01 * whole, 1.0))
    return ImageScale(distance, np.abs(contrast.median) / distance)


def first_primal_weight(parts: Parts, distance: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """y is about as long as the radius, and x moves about as far as neighbours differ."""
    pull, D = typical_pull(parts, distance), parts.gradient
    # However large the radius, y need only carry the data's pull across the image.
    width = max(np.multiply(D.in_shape[-D.spatial_dims :], D.spacing))
    radius = np.where(radius > 0, np.minimum(radius, _LONGEST * width * pull), 0.01 * pull)
    factor = _RATIO_ZOOM if _is_plain_zoom(parts) else _RATIO
    return (_RATIO_L1 if isinstance(parts.data.function, L1) else factor) * radius / distance


def _is_plain_zoom(parts: Parts) -> bool:
    fidelity, K = parts.data
    return isinstance(K, Downsample) and isinstance(fidelity, SquaredL2)


def typical_pull(parts: Parts, distance: np.ndarray) -> np.ndarray:
    """Return how hard the data term pulls on a pixel that is `distance` away from its fit."""
    fidelity, norm = parts.data.function, parts.data.operator.norm()
    if isinstance(fidelity, LeastSquares | SquaredL2):
        return norm**2 * distance
    return np.full_like(distance, norm)
