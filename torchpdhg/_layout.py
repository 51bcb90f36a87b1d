"""Maps users' images to float tensors of shape (..., C, *spatial), and solutions back."""

import math
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._parameters import has_values
from torchpdhg._pil import colour_planes, is_pil, with_colour_planes
from torchpdhg._subclasses import of_same_class
from torchpdhg._tensors import (
    Shape,
    as_real_tensor,
    broadcasts_to,
    computable,
    contiguous,
    copy,
    fill,
    widest_dtype,
    zeros,
)

FULL_SCALE = {torch.uint8: 255, torch.uint16: 65535}
MOST_COLOURS = 4  # A longer axis is not taken for the channels of a colour image.


@dataclass(frozen=True)
class Layout:
    """Where an image's channel and spatial axes are."""

    shape: Shape  # with the channels just before the spatial axes
    channel_axis: int | None  # in the user's array
    spatial_dims: int

    @property
    def leading_shape(self) -> Shape:
        return self.shape[: -self.spatial_dims]

    @property
    def sample_shape(self) -> Shape:
        return self.leading_shape[:-1]

    def arrange(self, tensor: Tensor) -> Tensor:
        """View a tensor that has the user's axes with the solver's."""
        if self.channel_axis is None:
            return tensor
        return tensor.movedim(self.channel_axis, -self.spatial_dims - 1)

    def restore_axes(self, tensor: Tensor) -> Tensor:
        """Undo `arrange`."""
        if self.channel_axis is None:
            return tensor
        return tensor.movedim(-self.spatial_dims - 1, self.channel_axis)

    def align(self, values: Tensor, name: str) -> Tensor:
        """View a map over the image, with or without its channel axis, so that it broadcasts."""
        aligned = values
        if values.ndim == len(self.shape):
            aligned = self.arrange(values)
        elif self.channel_axis is not None and values.ndim > self.spatial_dims:
            aligned = values.unsqueeze(-self.spatial_dims - 1)
        if values.ndim < self.spatial_dims or not broadcasts_to(tuple(aligned.shape), self.shape):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, which does not fit an image of "
                f"{self.shape[-self.spatial_dims :]} pixels with leading axes {self.leading_shape}"
            )
        return aligned


def read_layout(image: Any, channel_axis: int | None, spatial_dims: int) -> tuple[Tensor, Layout]:
    """View a tensor, array or PIL image with its channels first, in its own dtype."""
    if is_pil(image):
        image = colour_planes(image)
        channel_axis = -1 if image.ndim == 3 else None
    if isinstance(image, str | PathLike):
        raise TypeError(
            f"the image is a file name; read it with torchpdhg.io.read_image({image!r})"
        )
    refuse_masked_array(image)
    pixels = as_real_tensor(image, "the image")
    shape = tuple(pixels.shape)
    if not isinstance(spatial_dims, Integral) or spatial_dims not in (1, 2, 3):
        raise ValueError(f"spatial_dims must be 1, 2 or 3, not {spatial_dims!r}")
    if pixels.numel() == 0:
        raise ValueError(f"the image is empty: its shape is {shape}")
    if len(shape) < spatial_dims + (channel_axis is not None):
        channels = "" if channel_axis is None else " and a channel_axis"
        hint = "; for a signal, pass spatial_dims=1" if len(shape) == 1 < spatial_dims else ""
        raise ValueError(f"shape {shape} has too few axes for {spatial_dims=}{channels}{hint}")
    if channel_axis is None and _looks_channel_last(shape, spatial_dims):
        raise ValueError(
            f"shape {shape} looks like a colour image with its channels last; pass "
            f"channel_axis=-1, or channel_axis={-spatial_dims - 1} if they come first"
        )
    if channel_axis is not None:
        if not (isinstance(channel_axis, Integral) and -len(shape) <= channel_axis < len(shape)):
            raise ValueError(f"{channel_axis=} is not an axis of shape {shape}")
        pixels = pixels.movedim(channel_axis, -spatial_dims - 1)
    return pixels, Layout(tuple(pixels.shape), channel_axis, spatial_dims)


def refuse_masked_array(image: Any) -> None:
    """Converting one drops its mask, and would make data of whatever lies under it."""
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        raise TypeError("the image is a masked array; pass image.data, with mask=~image.mask")


def _looks_channel_last(shape: Shape, spatial_dims: int) -> bool:
    if len(shape) <= spatial_dims or shape[-1] > MOST_COLOURS:
        return False
    one_picture = len(shape) == spatial_dims + 1 and shape[-1] in (3, 4)
    return one_picture or shape[-spatial_dims - 1] > MOST_COLOURS


def working_dtype(pixels: Tensor, dtype: torch.dtype | None, device: torch.device) -> torch.dtype:
    """Return the dtype that was asked for, or else the narrowest that holds the pixels."""
    if dtype is None:
        fits = pixels.dtype == torch.float32 or pixels.element_size() <= 2
        return torch.float32 if fits else widest_dtype(device)
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
    return dtype


def to_working(
    pixels: Tensor, dtype: torch.dtype | None, device: torch.device, recorded: bool = False
) -> Tensor:
    """Convert to floats, where uint8 and uint16 stand for [0, 1]. The result may share memory.

    If `recorded`, autograd follows the conversion. Otherwise the result is contiguous and detached.
    """
    dtype = working_dtype(pixels, dtype, device)
    if pixels.dtype not in FULL_SCALE:
        return pixels.to(device, dtype) if recorded else contiguous(pixels, dtype).to(device)
    scale = FULL_SCALE[pixels.dtype]
    if recorded or not pixels.is_cpu:
        data = pixels.to(dtype) if recorded else copy(pixels, dtype)
        data[...] /= scale
        return data.to(device)

    def divide(floats: np.ndarray, levels: np.ndarray) -> None:
        floats[...] = levels
        floats /= scale

    data = zeros(tuple(pixels.shape), dtype, pixels.device)
    fill(data.numpy(), divide, computable(pixels))
    return data.to(device)


def from_working(x: Tensor, image: Any, layout: Layout, untouched: Tensor | None = None) -> Any:
    """Undo `read_layout` and `to_working`: return x as the kind, dtype and device of `image`.

    Pixels that are `untouched`, in the image's own axes, are copied from it.
    """
    original = colour_planes(image) if is_pil(image) else image
    prototype = as_real_tensor(original, "the image")
    x, dtype = x.to(prototype.device), prototype.dtype
    if isinstance(image, Tensor):
        result = layout.restore_axes(_cast(x, dtype))
        result = result if untouched is None else torch.where(untouched, prototype, result)
        return of_same_class(result, image)
    if dtype.is_floating_point:
        floats = layout.restore_axes(x.to(dtype)).numpy()
        array = np.ascontiguousarray(floats, dtype=np.asarray(original).dtype)
    else:  # Rounding straight into the user's axes saves a pass that would move the channels.
        array = np.empty(layout.restore_axes(x).shape, np.asarray(original).dtype)
        axis = layout.channel_axis
        target = array if axis is None else np.moveaxis(array, axis, -layout.spatial_dims - 1)
        fill(target, partial(_quantise, dtype), computable(x))
    if untouched is not None:
        array = np.where(untouched.numpy(), original, array).astype(array.dtype, "C", copy=False)
    return with_colour_planes(image, array) if is_pil(image) else array


def _cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype.is_floating_point:
        return x.to(dtype)
    if not (x.is_cpu and has_values(x)):
        return (x.detach() * FULL_SCALE.get(dtype, 1)).round().clip(*_limits(dtype)).to(dtype)
    result = torch.empty(x.shape, dtype=dtype, device=x.device)
    fill(result.numpy(), partial(_quantise, dtype), computable(x))
    return result


def _quantise(dtype: torch.dtype, levels: np.ndarray, floats: np.ndarray) -> None:
    scaled = floats * FULL_SCALE.get(dtype, 1)
    levels[...] = np.rint(scaled, out=scaled).clip(*_limits(dtype), out=scaled)


def _limits(dtype: torch.dtype) -> tuple[float, float]:
    if dtype == torch.bool:
        return 0.0, 1.0
    lowest, highest = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    # The largest 64-bit integers round up, and out of range.
    return float(lowest), math.nextafter(highest, 0) if float(highest) > highest else float(highest)
