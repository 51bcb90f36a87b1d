"""Matches a user's data to an operator: which axes are the operator's, and what the image's are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._layout import Layout, from_working, refuse_masked_array, working_dtype
from torchpdhg._pil import colour_planes, is_pil
from torchpdhg._subclasses import of_same_class
from torchpdhg._tensors import Shape, as_real_tensor, from_numpy
from torchpdhg.operators import LinearOperator
from torchpdhg.operators._dot_test import parts_of
from torchpdhg.operators._imaging import ImageOperator, Repeated
from torchpdhg.operators._projection.projector import Projector
from torchpdhg.operators._scanner import Scanner


@dataclass(frozen=True)
class Measurement:
    """Data of shape (*leading, *operator.out_shape), in its own dtype.

    Attributes:
        values: The data, with the channels moved first and complex numbers as pairs.
        operator: The operator, without the axes that it merely repeats along.
        layout: The image that is sought.
        prototype: What the image should be like in kind, dtype and device.
    """

    values: Tensor
    operator: LinearOperator
    layout: Layout
    prototype: Any

    @property
    def data_layout(self) -> Layout:
        K = self.operator
        dims = len(K.out_shape) + max(self.layout.spatial_dims - len(K.in_shape), 0)
        return Layout(tuple(self.values.shape), self.layout.channel_axis, dims)

    @property
    def is_complex_image(self) -> bool:
        return isinstance(self.operator, Scanner) and self.operator.complex_image

    def operator_within(self, batch_shape: Shape) -> LinearOperator:
        """Extend the operator over the leading axes that are not among these."""
        leading = self.layout.shape[len(batch_shape) : -len(self.operator.in_shape)]
        if not leading:
            return self.operator
        if isinstance(self.operator, ImageOperator):
            return self.operator.repeated(leading)
        return Repeated(self.operator, leading)

    def as_image(self, x: Tensor) -> Any:
        """Return a solution as the user's kind of image."""
        if not self.is_complex_image:
            return from_working(x, self.prototype, self.layout)
        prototype = as_real_tensor(self.prototype, "the data")
        parts = x.to(prototype.device, torch.promote_types(prototype.dtype, torch.float32))
        image = torch.complex(*parts.unbind(-self.layout.spatial_dims - 1))
        if self.layout.channel_axis is not None:
            image = image.movedim(-self.layout.spatial_dims - 1, self.layout.channel_axis)
        return (
            of_same_class(image, self.prototype)
            if isinstance(self.prototype, Tensor)
            else image.numpy()
        )


def read_measurement(
    observed: Any, operator: LinearOperator, channel_axis: int | None, spatial_dims: int | None
) -> Measurement:
    """Check that the data fits the operator, and work out the image's axes."""
    refuse_masked_array(observed)
    prototype = observed
    if is_pil(observed):
        observed = colour_planes(observed)
        channel_axis = -1 if observed.ndim == 3 else None
    if is_complex(observed):
        observed = observed if isinstance(observed, Tensor) else np.asarray(observed)
        prototype, values = observed.real, _as_pairs(observed, operator)
        axes = values.ndim - 1
    else:
        values = as_real_tensor(observed, "the data")
        axes = values.ndim
        if not (values.is_floating_point() or is_pil(prototype) or gives_a_picture(operator)):
            floats = values.new_empty(0, dtype=working_dtype(values, None, values.device))
            prototype = floats if isinstance(observed, Tensor) else floats.numpy()
    given = tuple(values.shape[:axes])
    if isinstance(operator, ImageOperator):
        operator = operator.repeated(())
    own = len(operator.out_shape)
    if channel_axis is not None:
        if not -axes <= channel_axis < axes or values.ndim <= own:
            raise ValueError(f"{channel_axis=} is no spare axis of the data, of shape {given}")
        values = values.movedim(channel_axis % axes, -own - 1)
    if values.shape[max(values.ndim - own, 0) :] != operator.out_shape or not values.numel():
        last = channel_axis is None and given[-own - 1 : -1] == operator.out_shape
        hint = "; for channels that come last, pass channel_axis=-1" if last else ""
        raise ValueError(
            f"the data has shape {given}, but the operator's output ends in "
            f"{operator.out_shape}{hint}"
        )

    shape = tuple(values.shape[: values.ndim - own]) + operator.in_shape
    if spatial_dims is None:
        spatial_dims = getattr(operator, "spatial_dims", min(len(operator.in_shape), 2))
    if spatial_dims not in (1, 2, 3) or spatial_dims > len(shape) - (channel_axis is not None):
        raise ValueError(f"{spatial_dims=} must be 1, 2 or 3, and fit an image of shape {shape}")
    if channel_axis is not None and spatial_dims > len(operator.in_shape):
        # The channels go before the spatial axes that the operator does not know of.
        source, target = len(shape) - len(operator.in_shape) - 1, len(shape) - spatial_dims - 1
        values = values.movedim(source, target)
        shape = tuple(values.shape[: values.ndim - own]) + operator.in_shape
    return Measurement(values, operator, Layout(shape, channel_axis, spatial_dims), prototype)


def gives_a_picture(operator: LinearOperator) -> bool:
    """Whether its output is pixels, whose integer type would suit the image too."""
    return len(operator.out_shape) == len(operator.in_shape) and not projects(operator)


def projects(operator: LinearOperator) -> bool:
    return isinstance(operator, Projector) or any(map(projects, parts_of(operator)))


def _as_pairs(observed: Tensor | np.ndarray, operator: LinearOperator) -> Tensor:
    """View complex data as real, with a last axis of two."""
    if operator.out_shape[-1:] != (2,):
        raise TypeError(f"the data is complex, but {operator!r} has real output")
    numbers = observed if isinstance(observed, Tensor) else from_numpy(observed)
    return as_real_tensor(torch.view_as_real(numbers.resolve_conj()), "the data")


def is_complex(values: Any) -> bool:
    return values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)
