"""Turns the tensors of a task into floats, for the solver or for autograd, and checks them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.contrast import Contrast, measure_contrast
from torchpdhg._images.fill import interpolate
from torchpdhg._images.opponent import to_opponent
from torchpdhg._images.task import Task
from torchpdhg._layout import to_working
from torchpdhg._parameters import frozen, map_tensors
from torchpdhg._tensors import (
    Parameter,
    as_parameter,
    as_tensor,
    computable,
    contiguous,
    copy,
    to_host,
    value_range,
    widest_dtype,
)
from torchpdhg.functions._numerics import rounding
from torchpdhg.operators import Fourier, LinearOperator
from torchpdhg.operators._scanner import Scanner

# The largest offset over contrast at which float32 reaches the usual tolerance. It is higher for
# plain denoising, which can iterate on centred data.
_FAINTEST, _FAINTEST_UNCENTRED = 300, 5
# The sizes whose squares float32 and float64 still hold, with room for sums and small steps.
_SINGLE_SIZES, _DOUBLE_SIZES = (1e-15, 1e15), (1e-140, 1e140)
_NO_DATA = float(np.finfo(np.float32).max)


def checked(task: Task, dtype: torch.dtype | None, device: torch.device) -> Task:
    """Return the task for the solver, with finite, contiguous and detached floats.

    Without a `dtype`, an image that is very faint beside its offset gets float64: rounding its
    solution to float32 would cost more than the usual tolerance. So does one of extreme size.
    """
    data, mask = observe(task, dtype, device)
    lowest, highest = value_range(data)
    size = check_range(lowest, highest)
    if task.is_rgb:
        data = as_tensor(to_opponent(computable(data), len(task.grid.batch_shape) - 1))
    check_counts(task, lowest)
    if dtype is None and data.dtype != widest_dtype(device) and _is_too_faint(task, data, size):
        return checked(task, torch.float64, device)
    lam = checked_weight(task.lam, "lam", data)
    if value_range(lam)[0] == 0:
        raise ValueError("lam must be positive, since zero ignores the image; a mask hides pixels")
    if mask is not None:  # Left to `data_weight`, this product would start torch's threads.
        factor = computable(lam) if isinstance(lam, Tensor) else lam
        lam, mask = 1.0, torch.as_tensor(computable(mask) * factor)
    weight = checked_weight(task.weight, "weight", data)
    # A module sees to its own changes, and keeps its norm while there are none.
    K, R = frozen((task.operator, task.regularizer), in_modules=False)
    check_not_zero(K)
    task = replace(task, is_rgb=False, operator=K, regularizer=R)
    return replace(task, data=data, mask=mask, lam=lam, weight=weight)


def check_not_zero(operator: LinearOperator | None) -> None:
    if operator is not None and not operator.norm():
        raise ValueError("the operator maps every image to zero, so the data says nothing")


def recorded(task: Task, dtype: torch.dtype | None, device: torch.device) -> Task:
    """Return the task with floats that keep their history, and wait for no device.

    Nothing is checked, and the data is zero where it has no weight.
    """
    data = _measured(task, to_working(task.data, dtype, device, recorded=True))

    def as_floats(values: Any) -> Any:
        if not isinstance(values, Tensor):
            return values
        return values.to(data.dtype).to(device, non_blocking=data.is_cuda)

    mask = as_floats(task.mask)
    if task.mask is not None:
        mask = mask / _mask_scale(task.mask, mask)
        data = data.where(mask > 0, 0.0)
        if mask.requires_grad:  # Without its data, an entry cannot say what more weight would do.
            mask = mask.where(mask != 0, 0.0)
    if task.is_rgb:
        data = to_opponent(data, len(task.grid.batch_shape) - 1)
    weights = {name: as_floats(getattr(task, name)) for name in ("lam", "weight")}
    # A parameter that is frozen is a constant like any other.
    K, R = map_tensors((task.operator, task.regularizer), _unless_frozen, in_modules=False)
    return replace(task, data=data, mask=mask, is_rgb=False, operator=K, regularizer=R, **weights)


def _unless_frozen(tensor: Tensor) -> Tensor:
    if isinstance(tensor, torch.nn.Parameter) and not tensor.requires_grad:
        return tensor.detach()
    return tensor


def checked_weight(weight: Parameter, name: str, data: Tensor) -> Parameter:
    """Check a weight, and return it in the precision and on the device of `data`."""
    if not isinstance(weight, Tensor):
        return weight
    as_parameter(weight, name, nonnegative=True)
    if weight.numel() == 1:  # As a tensor it would be rounded, and give other bits than a number.
        return float(weight.item())
    return contiguous(weight, data.dtype).to(data.device)


def observe(
    task: Task, dtype: torch.dtype | None, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """Return the data and the mask as floats, with an interpolation where the mask is zero.

    Whatever those entries held, NaN included, then has no effect on the solve.
    """
    data = _measured(task, to_working(task.data, dtype, device))
    if task.mask is None:
        return data, None
    mask = copy(task.mask, data.dtype)
    as_parameter(mask, "mask", nonnegative=True)
    computable(mask)[...] /= _mask_scale(task.mask, computable(mask))
    mask = mask.to(device)

    known, dims = computable(mask.expand(data.shape)) > 0, task.data_dims
    has_data = to_host(known.reshape(*data.shape[:-dims], -1).any(-1))
    if not has_data.all():
        index = tuple(np.argwhere(~has_data)[0].tolist())
        where = f" of the image at index {index}" if index else ""
        raise ValueError(f"the mask trusts no pixel{where}; it must be true for those to keep")
    with np.errstate(invalid="ignore", over="ignore"):  # An infinite pixel gets its own error.
        return copy(torch.as_tensor(interpolate(computable(data), known, dims))), mask


def _mask_scale(given: Tensor, values: Any) -> Any:
    """In a uint8 mask, 255 stands for one, unless it holds only zeros and ones."""
    return 1 + 254 * (values.max() > 1) if given.dtype == torch.uint8 else 1


def _measured(task: Task, data: Tensor) -> Tensor:
    """Put zero at the frequencies that a Fourier operator does not measure."""
    if not isinstance(task.operator, Fourier):
        return data
    return data.where(task.operator.constant("mask", data)[..., None] > 0, 0.0)


def _is_too_faint(task: Task, data: Tensor, size: float) -> bool:
    if isinstance(task.operator, Scanner):  # Its data is no picture.
        return False
    if task.data.dtype == torch.uint8 and task.can_be_centred and task.mask is None:
        return False  # One grey level is more than white over `_FAINTEST`.
    shape = data.shape[-task.data_dims :]
    contrast = measure_contrast(data.reshape(-1, math.prod(shape)), shape)
    return needs_float64(task, contrast, size)


def needs_float64(task: Task, contrast: Contrast, size: float) -> bool:
    """Judge a task in float32, by the contrast of its images and their largest magnitude."""
    faintest, least = _FAINTEST, np.zeros(())
    if not task.can_be_centred:
        # What an operator's rounding leaves of a constant is best taken for a constant.
        faintest, least = (
            _FAINTEST_UNCENTRED,
            rounding(torch.empty(0, dtype=torch.float32)) * np.abs(contrast.median),
        )
    width, (smallest, largest) = contrast.ceiling - contrast.floor, _SINGLE_SIZES
    faint = (np.abs(contrast.median) > faintest * width) | (width < smallest)
    return size > largest or bool((faint & (width > least)).any())


def check_counts(task: Task, lowest: float) -> None:
    if task.fidelity.takes_counts and lowest < 0:
        raise ValueError(
            f"Poisson counts cannot be negative, but the data holds {lowest:g}; clip it at zero, "
            "or use another fidelity"
        )


def check_range(lowest: float, highest: float) -> float:
    """Refuse values that cannot be computed with, and return the largest magnitude."""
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
