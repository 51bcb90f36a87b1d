"""The functions that go with `SecondOrder`, whose variable holds an image and a vector field."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, Shape
from torchpdhg.functions import L21, Function
from torchpdhg.functions._base import Termwise


class OnImage(Function):
    """(u, v) ↦ inner(u)."""

    def __init__(self, inner: Function, spatial_dims: int) -> None:
        self.inner, self._axis = inner, -spatial_dims - 1

    def terms(self, x: Tensor) -> Tensor:
        return self.inner.terms(x.select(self._axis, 0)).unsqueeze(self._axis)

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(x.select(self._axis, 0))

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        if isinstance(step, Tensor) and step.ndim:
            step = step.select(self._axis, 0)
        image = self.inner.prox(x.select(self._axis, 0), step)
        return x.select_scatter(image, self._axis, 0)

    def check_shape(self, shape: Shape) -> None:
        self.inner.check_shape(shape[: self._axis] + shape[self._axis + 1 :])


class BothOrders(Termwise):
    """inner(first d planes) + inner(the other planes)."""

    def __init__(self, inner: L21, spatial_dims: int) -> None:
        self.inner, self._dims, self._axis = inner, spatial_dims, -spatial_dims - 1

    def terms(self, x: Tensor) -> Tensor:
        return self._map(self.inner.terms, x).sum(self._axis, keepdim=True)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return self._map(self.inner.conjugate_terms, y).sum(self._axis, keepdim=True)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self._map(lambda part: self.inner.conjugate_prox(part, 1.0), y)  # a projection

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return x - step * self.conjugate_prox(x / step, 1.0)

    def dual_excess(self, y: Tensor) -> Tensor:
        return self._map(lambda part: self.inner.dual_excess(part).expand_as(part), y)

    def _map(self, action: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
        return torch.cat(list(map(action, y.tensor_split([self._dims], self._axis))), self._axis)
