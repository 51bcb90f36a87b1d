"""Checks an image's values, mask and weights, and shapes them for a problem."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.contrast import Contrast, measure_contrast
from torchpdhg._images.fill import interpolate
from torchpdhg._layout import Layout, to_working
from torchpdhg._pil import colour_planes, is_pil
from torchpdhg._tensors import (
    Parameter,
    as_parameter,
    as_real_tensor,
    computable,
    contiguous,
    copy,
    to_host,
    value_range,
    widest_dtype,
)
from torchpdhg.functions._numerics import rounding

# Offset over contrast, in float32. Only plain denoising can iterate on centred data.
FAINTEST, FAINTEST_UNCENTRED = 300, 5
# The sizes whose squares float32 and float64 still hold, with room for sums and small steps.
_SINGLE_SIZES, _DOUBLE_SIZES = (1e-15, 1e15), (1e-140, 1e140)
_NO_DATA = float(np.finfo(np.float32).max)


def image_weight(value: Any, name: str, layout: Layout, pixels: Tensor, data: Tensor) -> Parameter:
    """Check a weight, and return it in the precision and on the device of `data`."""
    weight = as_parameter(value, name, nonnegative=True)
    if not isinstance(weight, Tensor):
        return weight
    _check_device(value, name, pixels)
    if weight.numel() == 1:  # As a tensor it would be rounded, and give other bits than a number.
        return float(weight.item())
    return contiguous(align_weight(weight, name, layout), data.dtype).to(data.device)


def align_weight(weight: Tensor, name: str, layout: Layout) -> Tensor:
    """View one number, one per sample or channel, or a map over the pixels, to broadcast."""
    if weight.numel() == 1 or weight.shape == layout.leading_shape[: weight.ndim]:
        leading = () if weight.numel() == 1 else tuple(weight.shape)
        return weight.reshape(leading + (1,) * (len(layout.shape) - len(leading)))
    return layout.align(weight, name)


def align_mask(mask: Any, layout: Layout) -> Tensor:
    """View a mask, which may be a PIL image, in its own dtype so that it broadcasts."""
    values = as_real_tensor(colour_planes(mask) if is_pil(mask) else mask, "mask")
    return layout.align(values.detach(), "mask")


def observe(
    pixels: Tensor,
    layout: Layout,
    mask: Any,
    dtype: torch.dtype | None,
    device: torch.device,
    faintest: float = FAINTEST,
) -> tuple[Tensor, Tensor | None]:
    """Return the image as finite floats, and its mask as weights that broadcast against it.

    Without a `dtype`, an image that is very faint beside its offset gets float64: rounding its
    solution to float32 would cost more than the usual tolerance. So does one of extreme size.
    """
    data, weights = to_working(pixels, dtype, device), None
    if mask is not None:
        weights = _mask_weight(mask, layout, pixels, data)
        data = _fill_untrusted(data, weights, layout)
    size = check_finite(data)
    if dtype is None and data.dtype != widest_dtype(device):
        spatial_shape = layout.shape[-layout.spatial_dims :]
        contrast = measure_contrast(data.reshape(-1, math.prod(spatial_shape)), spatial_shape)
        # What an operator's rounding leaves of a constant is best taken for a constant.
        least = 0.0 if faintest == FAINTEST else rounding(data) * np.abs(contrast.median)
        if needs_float64(contrast, size, faintest, least):
            return observe(pixels, layout, mask, torch.float64, device)
    return data, weights


def needs_float64(
    contrast: Contrast, size: float, faintest: float = FAINTEST, least: Any = 0.0
) -> bool:
    """Judge images whose largest magnitude is `size`. One no wider than `least` is constant."""
    width, (smallest, largest) = contrast.ceiling - contrast.floor, _SINGLE_SIZES
    faint = (np.abs(contrast.median) > faintest * width) | (width < smallest)
    return size > largest or bool((faint & (width > least)).any())


def _mask_weight(mask: Any, layout: Layout, pixels: Tensor, data: Tensor) -> Tensor:
    """Turn a boolean mask, or per-pixel fidelity weights, into floats that broadcast."""
    _check_device(mask, "mask", pixels)
    values = align_mask(mask, layout)
    weights = copy(values, data.dtype)
    as_parameter(weights, "mask", nonnegative=True)
    if values.dtype == torch.uint8 and value_range(weights)[1] > 1:
        computable(weights)[...] /= 255
    return weights.to(data.device)


def _fill_untrusted(data: Tensor, mask: Tensor, layout: Layout) -> Tensor:
    """Copy `data` with an interpolation in place of the pixels that do not count.

    Whatever they held, NaN included, then has no effect on the solve.
    """
    trusted = computable(mask.expand(layout.shape)) > 0
    has_data = to_host(trusted.reshape(*layout.leading_shape, -1).any(-1))
    if not has_data.all():
        index = tuple(np.argwhere(~has_data)[0].tolist())
        where = f" of the image at index {index}" if index else ""
        raise ValueError(f"the mask trusts no pixel{where}; it must be true for those to keep")
    with np.errstate(invalid="ignore", over="ignore"):  # An infinite pixel gets its own error.
        return copy(torch.as_tensor(interpolate(computable(data), trusted, layout.spatial_dims)))


def check_finite(data: Tensor) -> float:
    """Refuse values that cannot be computed with, and return the largest magnitude."""
    return check_range(*value_range(data))


def check_range(lowest: float, highest: float) -> float:
    """Do as `check_finite`, from the least and the greatest value."""
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        raise ValueError(
            "the image holds NaN or infinite pixels; to fill them, pass a mask that is false there"
        )
    extreme, (smallest, largest) = max(lowest, highest, key=abs), _DOUBLE_SIZES
    if math.isclose(abs(extreme), _NO_DATA, rel_tol=1e-6):
        raise ValueError(
            f"the image holds {extreme:.4g}, the end of float32, which usually marks missing data; "
            "mask those pixels, or in a file make them NaN"
        )
    if extreme and not smallest <= abs(extreme) <= largest:
        raise ValueError(
            f"the image's values reach {extreme:.4g}, and float64 cannot hold their squares; "
            "rescale it, or mask the pixels that are no data"
        )
    return abs(extreme)


def _check_device(value: Any, name: str, pixels: Tensor) -> None:
    if isinstance(value, Tensor) and value.ndim and value.device != pixels.device:
        raise ValueError(
            f"{name} is on {value.device}, but the image is on {pixels.device}; move one of them"
        )
