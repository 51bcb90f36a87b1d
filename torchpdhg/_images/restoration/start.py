"""A first image from the data alone, which also tells the scale of the solution."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._core.state import Batch
from torchpdhg._images.least_squares import LeastSquares
from torchpdhg._images.problem import ImageProblem
from torchpdhg._tensors import tensor_like, to_host
from torchpdhg.functions._numerics import rounding
from torchpdhg.operators import Convolution, LinearOperator
from torchpdhg.operators._metric import DualMetric
from torchpdhg.operators._scanner import Scanner

_CONJUGATE_STEPS = 3  # With one, ill-conditioned operators take up to twice the iterations.
_FILTER_STEP = 64.0  # over ‖K‖²: frequencies that K weakens less than 8 times are brought back


class Guess(NamedTuple):
    image: Tensor
    is_flat: np.ndarray  # A constant image explains the sample's data, and is the guess.


def first_guess(problem: ImageProblem) -> Guess:
    """Fit a constant to the data, and then roughly the rest. Both follow its scale and offset."""
    task, K, batch, data = problem.task, problem.K, problem._batch, problem.task.data
    ones = data.new_ones(batch.shape + K.in_shape)
    gain = _gain_of_blur(K)
    response = gain * ones if gain else K.apply(ones)
    # Where K all but loses constants, the data says nothing of them.
    seen = batch.sum(response.square()) > _rounding_floor(K.norm(), ones, batch)
    level = _fit(data, response, batch) * seen
    flat, rest = batch.spread(level, ones) * ones, data - batch.spread(level, data) * response
    is_flat = batch.sum(rest.square()) <= _rounding_floor(1.0, data, batch)
    if task.operator is None:
        return Guess(data, to_host(is_flat))
    if problem.filter and getattr(K, "boundary", None) == "circular":
        image = flat + _deconvolved(problem.filter, rest)
    elif gain:  # Holes in the data are filled already, which a few steps from a constant are not.
        image = data / gain
    elif problem.filter:
        image = problem.filter.prox(flat, _FILTER_STEP / K.norm() ** 2)
    elif (metric := K._dual_metric()) and metric.axis is not None:
        image = flat + _back_projected(K, metric, rest, batch)
    else:  # With a diagonal metric the first step is gridding, whose errors the others mend.
        weight = tensor_like(task.data_weight, data)
        weight = weight * metric.relative_gains(data) if metric else weight
        image = flat + _conjugate_gradients(K, rest, weight, batch)
    if isinstance(K, Scanner):  # The constant would be very slow to leave what no coil sees.
        image = image * K.constant("support", image)
    return Guess(batch.select(is_flat, flat, image), to_host(is_flat))


def _deconvolved(fidelity: LeastSquares, data: Tensor) -> Tensor:
    """Apply Wiener's filter for a circular convolution: the prox at zero, in two transforms."""
    K: Any = fidelity.operator
    eigenvalues, analyse, synthesise = fidelity.spectrum
    gain = K.constant("response", data).conj() / (K.norm() ** 2 / _FILTER_STEP + eigenvalues)
    return synthesise(gain * analyse(data))


def _back_projected(K: LinearOperator, metric: DualMetric, data: Tensor, batch: Batch) -> Tensor:
    """Return the multiple of KᵀM·data that fits best: filtered back-projection."""
    image = K.adjoint(metric(data))
    fit = K.apply(image)
    length = _quotient(batch.sum(image.square()), batch.sum(fit * metric(fit)))
    return batch.spread(length, image) * image


def _gain_of_blur(K: LinearOperator) -> float | None:
    """Return what K multiplies constants by, if it is a blur: then the data is nearly an image."""
    if not isinstance(K, Convolution) or K.boundary == "zeros":
        return None
    gain = float(K.kernel.sum())
    return gain if abs(gain) >= K.norm() / 2 else None


def _conjugate_gradients(K: LinearOperator, data: Tensor, weight: Tensor, batch: Batch) -> Tensor:
    """Take the first steps towards argmin Σ weight·(Kx − data)²."""
    root = weight.sqrt()
    rest, x = root * data, data.new_zeros(batch.shape + K.in_shape)
    direction, previous = x, batch.sum(x)
    for _ in range(_CONJUGATE_STEPS):
        slope = K.adjoint(root * rest)
        size = batch.sum(slope.square())
        direction, previous = slope + batch.spread(_quotient(size, previous), x) * direction, size
        change = root * K.apply(direction)
        length = _fit(rest, change, batch)
        x = x + batch.spread(length, x) * direction
        rest = rest - batch.spread(length, rest) * change
    return x


def _fit(target: Tensor, direction: Tensor, batch: Batch) -> Tensor:
    """Return the multiple of `direction` that is nearest to `target`."""
    return _quotient(batch.sum(target * direction), batch.sum(direction.square()))


def _quotient(a: Tensor, b: Tensor) -> Tensor:
    return (a / b).nan_to_num(0.0, 0.0, 0.0)


def _rounding_floor(factor: float, values: Tensor, batch: Batch) -> Tensor:
    """Return the squared norm of the rounding in factor·values."""
    return (factor * rounding(values)) ** 2 * batch.sum(values.square())
