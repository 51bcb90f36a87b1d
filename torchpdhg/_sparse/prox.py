"""One family of piecewise quadratic functions, so that one compiled prox serves them all."""

import math
from typing import Any, NamedTuple

from torchpdhg._tensors import Parameter, computable
from torchpdhg._tracing.symbols import clamp, maximum, minimum
from torchpdhg.functions import L1, Box, Equality, Function, Hinge, Linear, SquaredL2, Zero
from torchpdhg.functions._base import Scaled, Translated
from torchpdhg.functions._calculus import Tilted
from torchpdhg.functions._elastic_net import ElasticNet
from torchpdhg.functions._nonnegative import Nonnegative
from torchpdhg.functions._pinball import Pinball


class Piecewise(NamedTuple):
    """h(x) = max(left·d, right·d) + curvature·d²/2 with d = x − kink, on [lower, upper]."""

    kink: Any = 0.0
    left: Any = 0.0
    right: Any = 0.0
    curvature: Any = 0.0
    lower: Any = -math.inf
    upper: Any = math.inf


def prox(h: Piecewise, v: Any, step: Any) -> Any:
    """This and `conjugate_prox` take the vectors of either kernel, for the CPU or for CUDA."""
    shrinkage = step * h.curvature
    x = minimum(maximum(v - step * h.right, h.kink), v - step * h.left)
    return clamp(x + (h.kink - x) * (shrinkage / (shrinkage + 1)), h.lower, h.upper)


def conjugate_prox(h: Piecewise, v: Any, step: Any) -> Any:
    """Moreau's identity, arranged so that a slope of h, or zero, comes out exactly."""
    free = v - step * h.kink
    y = clamp(free, h.left, h.right)
    y += (free - y) * (h.curvature / (h.curvature + step))
    return clamp(y, v - step * h.upper, v - step * h.lower)


def as_piecewise(h: Function) -> Piecewise | None:
    """Describe h up to a constant, if it is in the family. A subclass may have another prox."""
    if type(h) is L1:
        weight = _array(h.weight)
        return Piecewise(_array(h.offset), -weight, weight)
    if type(h) is SquaredL2:
        return Piecewise(_array(h.offset), curvature=_array(h.weight))
    if type(h) is ElasticNet:
        return Piecewise(0.0, -_array(h.l1), _array(h.l1), _array(h.l2))
    if type(h) is Hinge:
        labels = _array(h.labels)
        slope = -labels * _array(h.weight)
        return Piecewise(labels, slope * (slope < 0), slope * (slope > 0))
    if type(h) is Pinball:
        return Piecewise(_array(h.offset), _array(h.left), _array(h.right))
    if type(h) is Box or type(h) is Equality:
        return Piecewise(lower=_array(h.lower), upper=_array(h.upper))
    if type(h) is Linear or type(h) is Zero:
        return Piecewise(left=_array(h.slope), right=_array(h.slope))
    if type(h) is Scaled or type(h) is Tilted or type(h) is Translated or type(h) is Nonnegative:
        inner = as_piecewise(h.inner)
        return None if inner is None else _derived(h, inner)
    return None


def _derived(h: Scaled | Tilted | Translated | Nonnegative, inner: Piecewise) -> Piecewise:
    kink, left, right, curvature, lower, upper = inner
    if isinstance(h, Scaled):
        return Piecewise(
            kink, h.factor * left, h.factor * right, h.factor * curvature, lower, upper
        )
    if isinstance(h, Nonnegative):
        return inner._replace(lower=_array(h.lower))
    if isinstance(h, Tilted):
        return inner._replace(left=left + _array(h.slope), right=right + _array(h.slope))
    offset = _array(h.offset)
    return Piecewise(kink + offset, left, right, curvature, lower + offset, upper + offset)


def _array(parameter: Parameter) -> Any:
    """Return a float, an array, or a tensor if it is on another device."""
    if isinstance(parameter, float):
        return parameter
    is_number = parameter.is_cpu and not parameter.ndim  # It may stand beside any device.
    return parameter.item() if is_number else computable(parameter.double())
