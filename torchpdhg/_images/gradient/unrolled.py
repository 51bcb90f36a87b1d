"""A fixed number of iterations, recorded by autograd. Nothing here waits for the device."""

import math
from numbers import Integral
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point
from torchpdhg._images.problem import read_bounds, split
from torchpdhg._images.restoration import Parts
from torchpdhg._images.restoration.steps import block_scales
from torchpdhg._images.task import Inputs, Task, bind
from torchpdhg._solver.iteration import Step, iterate
from torchpdhg._solver.run import full_precision
from torchpdhg.operators import Gradient
from torchpdhg.operators._second_order import with_zero_field
from torchpdhg.problems._denoising import DEFAULT_LAM, DEFAULT_WEIGHTS

_SAFETY, _RELAXATION = 0.998, 1.7
# Where every unknown has its own data, the best step ratio grows as the error falls; its square
# rises by this much at each iteration. Elsewhere the error is slow to leave holes and blurs.
_GROWTH = 0.3
_FAINTEST = 1e-3  # Of an image's size: smaller differences would ask for a primal step of zero.


def unrolled(task: Task, count: int) -> Any:
    """Run `count` over-relaxed iterations, with steps that are smooth functions of the inputs."""
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise ValueError(f"unroll must be a number of iterations, 1 or more, but is {count!r}")
    with full_precision(task.inputs.data.device):
        inputs = _completed(task)
        problem, image = _assemble(task, inputs), _first_image(task, inputs)
        parts = Parts(problem)
        x = with_zero_field(image, task.layout.spatial_dims) if parts.second_order else image
        y = x.new_zeros(problem.dual_shape)

        scales, ratio = block_scales(problem, parts), _step_ratio(task, inputs, image)
        length = _SAFETY / scales.norm
        tau, sigma = _spread(length / ratio, x), _spread(length * ratio, y)
        if (scaling := scales.as_scaling(problem, parts)) is not None:
            tau, sigma = tau * scales.primal, sigma * cast(Tensor, scaling.dual)

        growths = [math.sqrt(1 + _GROWTH * k * _is_direct(task)) for k in range(count)]
        schedule = [Step(tau / growth, sigma * growth, _RELAXATION) for growth in growths]
        schedule[-1] = schedule[-1]._replace(relaxation=1.0)  # This ends within the bounds.
        return task.finish(parts.image(iterate(problem, Point(x, y), schedule)[0]))


def _completed(task: Task) -> Inputs:
    """Fill in the default weight, and have the device check the values."""
    inputs = task.inputs
    if inputs.weight is None and inputs.lam is None:
        one = inputs.data.new_ones((1,) * inputs.data.ndim)
        weight = DEFAULT_WEIGHTS.get(task.model.fidelity, 1 / DEFAULT_LAM)
        inputs = inputs._replace(weight=one * weight)
    checks = {"the image must be finite; mask its NaN pixels": inputs.data.isfinite()}
    if task.model.fidelity == "poisson":
        checks["Poisson counts cannot be negative; clip them at zero"] = inputs.data >= 0
    for name, values in zip(Inputs._fields[1:], inputs[1:], strict=True):
        if values is not None:
            checks[f"{name} must be finite and not negative"] = (values >= 0) & values.isfinite()
    for message, holds in checks.items():
        torch._assert_async(holds.all(), message)
    return inputs


def _gradient(task: Task) -> Gradient:
    shape = task.layout.shape[len(task.batch_shape) :]
    return Gradient(shape, task.model.spacing, spatial_dims=task.layout.spatial_dims)


def _assemble(task: Task, inputs: Inputs) -> Problem:
    """Do as `Model.assemble`, but with plain numbers until the constructors have checked them."""
    model, K, data = task.model, task.operator, inputs.data
    coupled = model.joint_channels and bool(task.layout.leading_shape)
    if (
        coupled
        and inputs.weight is not None
        and inputs.weight.shape[-task.layout.spatial_dims - 1] > 1
    ):
        raise ValueError("with joint_channels, all channels share one weight; give it once")
    penalty = model.penalty(1.0, _gradient(task), coupled)
    fidelity = model.data_term(1.0, 1.0)  # type: ignore[arg-type]
    fidelity.offset, fidelity.weight = data, 1.0 if inputs.trust is None else inputs.trust
    parts = split(fidelity, K, read_bounds(model.bounds), penalty, task.layout.spatial_dims)
    problem = Problem(*parts, batch_shape=task.batch_shape, dtype=data.dtype, device=data.device)
    bind(problem, inputs)
    return problem


def _first_image(task: Task, inputs: Inputs) -> Tensor:
    """Return the data with its mean in the holes, or the multiple of Kᵀdata that fits it best."""
    data, K = inputs.data, task.operator
    if inputs.mask is not None:
        trusted = (inputs.mask > 0).expand_as(data)
        mean = _quotient(_mean(task, data), _mean(task, trusted.to(data.dtype)))
        data = data.where(trusted, _spread(mean, data))
    if K is None:
        return data
    image = K.adjoint(data)
    fit = K.apply(image)
    return image * _spread(_quotient(_mean(task, fit * data), _mean(task, fit.square())), image)


def _step_ratio(task: Task, inputs: Inputs, image: Tensor) -> Tensor:
    """Return each sample's √(σ/τ) by the solver's rules, with means in place of quantiles."""
    D, one = _gradient(task), image.new_ones(task.batch_shape)
    if _is_direct(task) and task.model.fidelity == "l2":
        ratio = (one if inputs.trust is None else _mean(task, inputs.trust)) * 4 / (D.norm() or 1.0)
    else:
        squares = _mean(task, D.apply(image).square()) * min(D.spacing) ** 2
        squares = squares + _FAINTEST**2 * _mean(task, image.square())
        radius = one if inputs.weight is None else _mean(task, inputs.weight)
        ratio = (
            radius / squares.where(squares > 0, 1.0).sqrt() / (1 if task.operator is None else 2)
        )
    return ratio.where(ratio > 0, 1.0)


def _is_direct(task: Task) -> bool:
    """Whether every unknown has data of its own."""
    return task.operator is None and task.inputs.mask is None and task.model.regularizer != "tgv"


def _mean(task: Task, values: Tensor) -> Tensor:
    """Average over each sample."""
    return values.flatten(len(task.batch_shape)).mean(-1).expand(task.batch_shape)


def _spread(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(values.shape + (1,) * (x.ndim - values.ndim))


def _quotient(a: Tensor, b: Tensor) -> Tensor:
    return a / b.where(b > 0, 1.0)
