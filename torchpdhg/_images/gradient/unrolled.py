"""A fixed number of the plain iterations, recorded by autograd. Nothing waits for the device.

A trained network depends on the start and the steps, so they stay as they were released.
"""

import math
from numbers import Integral
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.reading import Call
from torchpdhg._images.restoration.steps import block_scales
from torchpdhg._images.task import Task
from torchpdhg._images.values import check_not_zero, recorded
from torchpdhg._parameters import is_followed, tensors_in
from torchpdhg._precision import full_precision
from torchpdhg._solver.iteration import Step, iterate
from torchpdhg._tensors import Parameter, tensor_like, with_trailing_axes
from torchpdhg.regularizers._base import Term

_SAFETY, _RELAXATION = 0.998, 1.7  # Nearer 2, a few iterations would end far from settled.
# Where every unknown has its own data, the best primal weight grows as the error falls; its square
# rises by this much at each iteration. Elsewhere the error is slow to leave holes and blurs.
_GROWTH = 0.3
_FAINTEST = 1e-3  # Of an image's size: smaller differences would ask for a primal step of zero.


def unrolled(call: Call, count: int) -> Any:
    """Run `count` over-relaxed iterations, with steps that are smooth functions of the inputs."""
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise ValueError(f"unroll must be a number of iterations, 1 or more, but is {count!r}")
    with full_precision(call.device):
        task = recorded(call.task, call.dtype, call.device)
        check_not_zero(task.operator)
        _check_on_device(task)
        problem, image = ImageProblem(task.without_ties()), _first_image(task)
        x, y = problem.variable.with_zero_fields(image), image.new_zeros(problem.dual_shape)

        is_direct = task.operator is None and task.mask is None and not problem.variable.fields
        problem.terms = [_with_recorded_norm(term) for term in problem.terms]
        scales = block_scales(problem, problem.K.recorded_norm() if problem.is_split else None)
        omega = _primal_weight(problem, image, is_direct)
        length = _SAFETY / scales.norm
        tau, sigma = with_trailing_axes(length / omega, x), with_trailing_axes(length * omega, y)
        if (scaling := scales.as_scaling(problem)) is not None:
            tau, sigma = tau * scales.primal, sigma * cast(Tensor, scaling.dual)

        growths = [math.sqrt(1 + _GROWTH * k * is_direct) for k in range(count)]
        schedule = [Step(tau / growth, sigma * growth, _RELAXATION) for growth in growths]
        schedule[-1] = schedule[-1]._replace(relaxation=1.0)  # This ends within the bounds.
        return call.output(problem.variable.image(iterate(problem, Point(x, y), schedule)[0]))


def _with_recorded_norm(term: Term) -> Term:
    """The steps depend on an operator's parameters through its norm, and autograd must see that."""
    if not is_followed(*tensors_in(term.operator)):
        return term
    if not (isinstance(norm := term.operator.recorded_norm(), Tensor) and norm):
        return term
    one: Any = norm / norm.detach()
    scales = term.scales
    scales = scales._replace(norm=scales.norm * one, image_norm=scales.image_norm * one)
    return term._replace(strength=term.strength * one, scales=scales)


def _check_on_device(task: Task) -> None:
    checks = {"the image must be finite; mask its NaN pixels": task.data.isfinite()}
    if task.fidelity.takes_counts:
        checks["Poisson counts cannot be negative; clip them at zero"] = task.data >= 0
    for name in "weight", "lam", "mask":
        if isinstance(values := getattr(task, name), Tensor):
            checks[f"{name} must be finite and not negative"] = (values >= 0) & values.isfinite()
    for message, holds in checks.items():
        # `vmap` has no rule for an assertion, so it is made about all of its samples at once.
        torch._assert_async(torch.func.debug_unwrap(holds).all(), message)


def _first_image(task: Task) -> Tensor:
    """Return the data with its mean in the holes, or the multiple of Kᵀdata that fits it best."""
    data, K = task.data, task.operator
    if task.mask is not None:
        known = (task.mask > 0).expand_as(data)
        mean = _quotient(_mean(task, data), _mean(task, known.to(data.dtype)))
        data = data.where(known, with_trailing_axes(mean, data))
    if K is None:
        return data
    image = K.adjoint(data)
    fit = K.apply(image)
    factor = _quotient(_mean(task, fit * data), _mean(task, fit.square()))
    return image * with_trailing_axes(factor, image)


def _primal_weight(problem: ImageProblem, image: Tensor, is_direct: bool) -> Tensor:
    """Return each sample's √(σ/τ) by the solver's rules, with means in place of quantiles."""
    task, D = problem.task, problem.task.grid.gradient
    if is_direct and task.fidelity.is_quadratic:
        omega = _mean(task, task.data_weight) * 4 / (D.norm() or 1.0)
    else:
        squares = _mean(task, D.apply(image).square()) * min(D.spacing) ** 2
        squares = squares + _FAINTEST**2 * _mean(task, image.square())
        weight = _mean(task, task.weight) * sum(term.strength for term in problem.terms)
        omega = weight / squares.where(squares > 0, 1.0).sqrt() / (2 if task.operator else 1)
    return omega.where(omega > 0, 1.0)


def _mean(task: Task, values: Parameter) -> Tensor:
    """Average over each sample."""
    if isinstance(values, Tensor):
        values = values.flatten(len(task.grid.batch_shape)).mean(-1)
    return tensor_like(values, task.data).expand(task.grid.batch_shape)


def _quotient(a: Tensor, b: Tensor) -> Tensor:
    return a / b.where(b > 0, 1.0)
