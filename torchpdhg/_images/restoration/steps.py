"""Step sizes for restoration: how the blocks share them, and the first primal weight."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.scaling import Scaling
from torchpdhg._images.contrast import Contrast, measure_contrast
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.reach import within_reach
from torchpdhg._images.task import Task
from torchpdhg._tensors import Parameter, hypot, tensor_like, to_host, value_range
from torchpdhg.operators import Downsample
from torchpdhg.regularizers._base import Term

# The norm of the scaled data block over the regulariser's. A smooth fidelity damps its own dual,
# and does so fastest if, as in a zoom, K loses no part of it. They change a solve by about a tenth,
# but `unroll` takes them too, and trained networks depend on that.
_DATA_NORM, _DATA_NORM_L1, _DATA_NORM_ZOOM = 0.6, 1.0, 0.35
# In the nested iteration, the ℓ2 fidelity's dual variable settles soonest at a mean step of this
# many times its weight.
_DAMPED_STEP = 0.8
# The first primal weight, over the size of y over that of x. The balance soon mends it, but the
# short trials of weight="auto" feel it: one value for all moves the chosen weight by some percent.
# It is larger where most pixels soon settle and y then has far to go: with an ℓ1 fidelity, and in
# denoising.
_FIRST_WEIGHT, _FIRST_WEIGHT_SETTLED, _FIRST_WEIGHT_ZOOM = 1.5, 4.0, 0.75
# Of the width, times the data term's gradient: the most that y has to carry. Without this limit,
# joint channels with a huge weight do not converge.
_LONGEST = 0.5


class ImageScale(NamedTuple):
    distance: np.ndarray  # how much neighbours typically differ
    level: np.ndarray  # the typical value


class BlockScales(NamedTuple):
    """Factors of τ and of each block's σ, and the norm of the operator scaled by their roots."""

    primal: Parameter
    dual: list[Parameter]
    norm: float

    def as_scaling(self, problem: ImageProblem) -> Scaling | None:
        first, *others = self.dual
        if not others and not isinstance(first, Tensor) and first == 1:
            return None
        duals = [tensor_like(scale, problem.task.data) for scale in self.dual]
        if others:
            pairs = zip(duals, problem.block_shapes, strict=True)
            duals = [torch.cat([scale.expand(shape).flatten() for scale, shape in pairs])]
        return Scaling(
            self.primal if isinstance(self.primal, Tensor) else None, duals[0], self.norm
        )


class TermScale(NamedTuple):
    factor: float
    steps: Parameter  # the factor, times that of each plane


def term_scales(terms: list[Term], task: Task) -> list[TermScale]:
    """Give the regulariser the steps that TV would have, shared among its terms by strength."""
    unit, total = task.grid.gradient.norm() or 1.0, sum(term.strength for term in terms)
    found = []
    for term in terms:
        share, planes = term.strength / total if term.strength else 1.0, term.scales.planes
        factor = share * (unit / (term.scales.image_norm or 1.0)) ** 2
        found.append(TermScale(factor, factor * _per_plane(planes, task) if planes else factor))
    return found


def block_scales(problem: ImageProblem, operator_norm: Any = None) -> BlockScales:
    """The norms of K and of the terms may be tensors, whose history the scales then keep."""
    task, scales = problem.task, term_scales(problem.terms, problem.task)
    dual, pairs = [scale.steps for scale in scales], zip(scales, problem.terms, strict=True)
    norms = [scale.factor**0.5 * (term.scales.norm or 1.0) for scale, term in pairs]
    norm = hypot(*norms)
    if problem.is_split:
        share = _DATA_NORM_ZOOM if _is_plain_zoom(task) else _DATA_NORM
        data_norm = norm * (_DATA_NORM_L1 if task.fidelity.is_piecewise_linear else share)
        dual.insert(0, (data_norm / (operator_norm or problem.K.norm())) ** 2)
        norm = hypot(norm, data_norm)
    fields = [root for term in problem.terms for root in term.scales.fields]
    return BlockScales(_per_plane([1.0, *fields], task) if fields else 1.0, dual, norm)


def _per_plane(roots: Sequence[float], task: Task) -> Tensor:
    return task.data.new_tensor(roots).square().reshape(-1, *(1,) * task.grid.spatial_dims)


def measure_scale(task: Task, guesses: Tensor) -> ImageScale:
    """`guesses` has one row per sample."""
    contrast = measure_contrast(guesses, task.grid.spatial_shape)
    return scale_of(contrast, lambda: (guesses.amax(1) - guesses.amin(1)).cpu().numpy())


def scale_of(contrast: Contrast, whole_range: Callable[[], np.ndarray]) -> ImageScale:
    distance = np.maximum(contrast.roughness, 0.01 * (contrast.ceiling - contrast.floor))
    if not distance.all():  # a few bright points on a flat ground
        whole = whole_range()
        distance = np.where(distance > 0, distance, np.where(whole > 0, 0.01 * whole, 1.0))
    return ImageScale(distance, contrast.median)


def first_primal_weight(problem: ImageProblem, scale: ImageScale, weight: np.ndarray) -> np.ndarray:
    """y is about as long as the weight, and x moves about as far as neighbours differ."""
    task, distance = problem.task, scale.distance
    gradient = typical_gradient(problem, distance)
    size = np.where(weight > 0, weight, 0.01 * gradient)
    is_direct, fidelity = task.operator is None and task.mask is None, task.fidelity
    if is_direct and not problem.variable.fields:
        distance = within_reach(distance, task, weight / value_range(task.lam)[0], scale.level)
    is_smooth = all(term.function.lipschitz < math.inf for term in problem.terms)
    is_settled = fidelity.is_piecewise_linear or (is_direct and not fidelity.ignores_outliers)
    factor = _FIRST_WEIGHT_ZOOM if _is_plain_zoom(task) else _FIRST_WEIGHT
    if is_settled and not is_smooth:
        factor = _FIRST_WEIGHT_SETTLED
    # However large the weight, y need only carry the data term's gradient across the image.
    width = max(np.multiply(task.grid.spatial_shape, task.grid.spacing))
    return np.minimum(factor * size, _LONGEST * width * gradient) / distance


def damped_primal_weight(problem: ImageProblem, scales: BlockScales, norm: float) -> np.ndarray:
    """Return the largest first one for a nested iteration. `norm` is K's typical one."""
    weight = tensor_like(problem.task.data_weight, problem.task.data).expand_as(problem.task.data)
    mean = to_host(problem._batch.flatten(weight).mean(1)).astype(float)
    return _DAMPED_STEP * mean * norm**2 / scales.norm


def _is_plain_zoom(task: Task) -> bool:
    return isinstance(task.operator, Downsample) and task.fidelity.is_quadratic


def typical_gradient(problem: ImageProblem, distance: np.ndarray) -> np.ndarray:
    """Return the data term's gradient at a pixel that is `distance` away from its fit."""
    norm = problem.K.norm()
    return (
        norm**2 * distance if problem.task.fidelity.is_quadratic else np.full_like(distance, norm)
    )
