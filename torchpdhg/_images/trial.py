"""A tiny problem of the same kind as a given one, on which its kernels are checked."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._core.structure import Accelerator, Structure
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._images.gradient.linearisation import Linearisation
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.task import Task
from torchpdhg._tensors import Shape
from torchpdhg.functions import Box
from torchpdhg.operators import Gradient, Identity
from torchpdhg.operators._imaging import ImageOperator, Spectrum
from torchpdhg.regularizers import Grid

_SHAPES = {1: (515,), 2: (9, 67), 3: (2, 9, 67)}  # just over one tile along each axis
_SPACING, _BOUNDS = (1.5, 0.8, 1.1), (0.2, 0.9)
_STEP, _LEVELS = 0.3, (-0.13, 0.07, 0.59)


def image_problem(structure: Denoising | Restoration | Adjoint) -> ImageProblem:
    return structure.around.problem if isinstance(structure, Adjoint) else structure.problem


def kind_of(structure: Denoising | Restoration | Adjoint) -> Hashable:
    """Return all that the code of its kernels depends on, and that `trial_structure` keeps."""
    problem = image_problem(structure)
    task, (term,) = problem.task, problem.terms
    sizes = structure.problem.dtype, task.grid.spatial_dims, task.grid._joint_channels
    model = type(task.fidelity), type(term.regularizer), task.bounds is None
    maps = problem.lam.map is None, problem.kernel_weight.map is None
    operator = problem.is_split, problem.filter is None
    return _base(structure), sizes, model, maps, operator, getattr(structure, "has_gap", None)


def trial_structure(structure: Denoising | Restoration | Adjoint) -> Structure:
    """Return one of two samples. An operator's own kernels are checked apart."""
    problem = ImageProblem(_trial_task(image_problem(structure), structure.problem.dtype))
    build = adjoint_of if isinstance(structure, Adjoint) else _base(structure)
    return build(problem, lambda *_: None)


def adjoint_of(problem: ImageProblem, accelerate: Accelerator) -> Adjoint:
    """Return a backward pass around a random point.

    The point takes few values, lest a pixel be so nearly flat that rounding decides whether it is.
    """
    rng, steps = np.random.default_rng(0), np.full(problem._batch.size, _STEP)
    x, y, cotangent = (
        problem.data.new_tensor(rng.choice(_LEVELS, shape))
        for shape in (problem.primal_shape, problem.dual_shape, problem.task.image_shape)
    )
    around = Linearisation(problem, Point(x, y), steps, steps)
    return Adjoint(around, problem.variable.with_zero_fields(cotangent), accelerate, (steps, steps))


def _base(structure: Structure) -> Any:
    return next(kind for kind in (Denoising, Restoration, Adjoint) if isinstance(structure, kind))


def _draw(shape: Shape, like: Tensor) -> Tensor:
    return like.new_tensor(np.random.default_rng(shape).uniform(0.1, 1, shape))


def _trial_task(problem: ImageProblem, dtype: torch.dtype) -> Task:
    task, dims = problem.task, problem.task.grid.spatial_dims
    draw = partial(_draw, like=torch.empty(0, dtype=dtype, device=problem.device))
    # A check has a gap only if both bounds are finite.
    ends = () if task.bounds is None else (task.bounds.lower, task.bounds.upper)
    bounds = [end if math.isinf(end) else near for end, near in zip(ends, _BOUNDS, strict=False)]
    shape = (task.grid._joint_channels, *_SHAPES[dims])
    gradient = Gradient(shape, _SPACING[-dims:], spatial_dims=dims)
    operator = _Halving(shape, shape, dims) if problem.filter else 0.5 * Identity(shape)
    return Task(
        grid=Grid(gradient, (2,), 1),
        sample_shape=(2,),
        data=draw((2, *shape)),
        data_dims=dims,
        fidelity=task.fidelity,
        regularizer=problem.terms[0].regularizer,
        weight=0.4 if problem.kernel_weight.map is None else draw((2, 1, *shape[1:])),
        lam=(1.0 if problem.filter else 0.6)
        if problem.lam.map is None
        else draw((2, *shape)).flip(0),
        operator=None if task.operator is None else operator,
        bounds=Box(*bounds) if bounds else None,
    )


class _Halving(ImageOperator):
    """The simplest operator whose prox is a filter."""

    def _apply(self, x: Tensor) -> Tensor:
        return x / 2

    def _adjoint(self, y: Tensor) -> Tensor:
        return y / 2

    def _norm(self) -> float:
        return 0.5

    def spectrum(self) -> Spectrum:
        return Spectrum(torch.full(self.in_shape, 0.25, device="cpu"), torch.clone, torch.clone)
