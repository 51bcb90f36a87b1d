"""The solver's variable: the image, and any auxiliary fields that a regulariser minimises over."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg._tensors import Shape
from torchpdhg.operators import LinearOperator
from torchpdhg.regularizers._grid import Grid


class Variable(NamedTuple):
    """With fields, it has one more axis before the spatial ones, and the image comes first."""

    grid: Grid
    fields: int

    @property
    def axis(self) -> int:
        return -self.grid.spatial_dims - 1

    @property
    def shape(self) -> Shape:
        planes = (1 + self.fields,) if self.fields else ()
        return self.grid.channel_shape + planes + self.grid.spatial_shape

    def image(self, x: Tensor) -> Tensor:
        return x.select(self.axis, 0) if self.fields else x

    def with_zero_fields(self, image: Tensor) -> Tensor:
        return self.embed(image.unsqueeze(self.axis), 0) if self.fields else image

    def embed(self, planes: Tensor, first: int) -> Tensor:
        """Return the variable that holds these planes from `first` on, and is zero elsewhere."""
        margins = [first, 1 + self.fields - first - planes.shape[self.axis]]
        return torch.nn.functional.pad(planes, [0, 0] * self.grid.spatial_dims + margins)

    def extend(self, operator: LinearOperator, first: int = 1, count: int = 0) -> LinearOperator:
        """Extend an operator that takes the image and `count` fields, from plane `first` on."""
        return operator if count == self.fields else operator @ _Selection(self, first, count)


class _Selection(LinearOperator):
    def __init__(self, whole: Variable, first: int, count: int) -> None:
        self._whole, self._part, self._first = whole, whole._replace(fields=count), first
        super().__init__(whole.shape, self._part.shape)

    def _apply(self, x: Tensor) -> Tensor:
        axis, count = self._whole.axis, self._part.fields
        if not count:
            return self._whole.image(x)
        return torch.cat([x.narrow(axis, 0, 1), x.narrow(axis, self._first, count)], axis)

    def _adjoint(self, y: Tensor) -> Tensor:
        whole, count = self._whole, self._part.fields
        x = whole.with_zero_fields(self._part.image(y))
        return x + whole.embed(y.narrow(whole.axis, 1, count), self._first) if count else x

    def _norm(self) -> float:
        return 1.0
