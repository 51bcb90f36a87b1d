"""Reads the arguments of an image call. It checks types and shapes, but not yet the pixels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._checks import check_choice, check_positive, resolve_device
from torchpdhg._core.structure import DEFAULT_MAX_ITER
from torchpdhg._images.color import in_opponent_channels, is_opponent, with_three_channels
from torchpdhg._images.fidelities import fidelity_named
from torchpdhg._images.fidelities.huber import DEFAULT_DELTA as FIDELITY_DELTA
from torchpdhg._images.impulses import find_impulses
from torchpdhg._images.measurement import gives_a_picture, is_complex, read_measurement
from torchpdhg._images.opponent import to_rgb
from torchpdhg._images.task import Task
from torchpdhg._images.values import check_range, observe
from torchpdhg._layout import FULL_SCALE, Layout, from_working, read_layout
from torchpdhg._parameters import has_tangent, has_values
from torchpdhg._pil import colour_planes, is_pil
from torchpdhg._solver.options import Options
from torchpdhg._tensors import (
    Parameter,
    as_parameter,
    as_real_tensor,
    as_tensor,
    computable,
    placement,
    value_range,
)
from torchpdhg.functions import Box
from torchpdhg.operators import Fourier, Identity, LinearOperator, Mask
from torchpdhg.operators._dot_test import verified_operator
from torchpdhg.operators._scanner import Scanner
from torchpdhg.regularizers import TGV, TV, AnisotropicTV, Grid, HuberTV, Regularizer
from torchpdhg.regularizers._huber_tv import DEFAULT_DELTA as REGULARIZER_DELTA
from torchpdhg.regularizers._tgv import DEFAULT_RATIO as TGV_RATIO

DEFAULT_LAM = 1.9


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The keywords that `denoise` and `restore` share; their docstrings describe them."""

    fidelity: str = "l1"
    regularizer: str | Regularizer = "tv"
    bounds: Any = None
    mask: Any = None
    channel_axis: int | None = None
    joint_channels: bool = False
    color: str = "rgb"
    spatial_dims: Any = 2
    spacing: float | Sequence[float] | None = None
    fidelity_delta: float = FIDELITY_DELTA
    regularizer_delta: float = REGULARIZER_DELTA
    tgv_ratio: float = TGV_RATIO
    tol: float = 1e-4
    max_iter: int | None = DEFAULT_MAX_ITER
    dtype: torch.dtype | None = None
    device: torch.device | str | None = None
    backend: str = "auto"
    progress: bool = False
    gradient: str = "exact"


@dataclass(frozen=True)
class Call:
    """A task, how to solve it, and how to hand its solution back."""

    task: Task
    output: Callable[[Tensor], Any]  # from the solver's image to the user's kind and axes
    options: Options
    dtype: torch.dtype | None
    device: torch.device
    progress: bool
    auto_weight: bool  # Then the task's weight is yet to be chosen.
    impulses: Tensor | None = None  # those that the impulse mode found, in the user's axes
    gradient: str = "exact"


def read_denoising(
    image: Any, weight: Any, *, lam: Any = None, impulse: bool = False, **keywords: Any
) -> Call:
    given = Arguments(**keywords)
    if weight is not None and lam is not None:
        raise ValueError("give either weight or lam, not both: weight is 1/lam")
    pixels, layout = read_layout(image, given.channel_axis, given.spatial_dims)
    task = _read_task(given, pixels, layout, layout, 0)
    _check_units(task.bounds, pixels)
    found = untouched = None
    if impulse:
        task, found = _mask_impulses(task)
    if impulse and weight is None and lam is None:
        assert task.mask is not None
        task = replace(task, mask=task.mask > 0, fidelity=fidelity_named("l1", FIDELITY_DELTA))
        strength = sum(term.strength for term in task.regularizer.terms(task.grid, 1.0)[1]) or 1.0
        lam, untouched = strength * holding_lam(given.spatial_dims, given.spacing), task.mask
    if weight is None and lam is None:
        weight = task.fidelity.default_weight
        lam = DEFAULT_LAM if weight is None else None
    if lam is not None:
        task = replace(task, lam=_read_weight(lam, "lam", layout, pixels))
    found, untouched = (t if t is None else layout.restore_axes(t) for t in (found, untouched))
    output = partial(from_working, image=image, layout=layout, untouched=untouched)
    return _call(task, weight, layout, output, given, pixels.device, found)


def read_restoration(observed: Any, operator: Any, weight: Any, **keywords: Any) -> Call:
    if weight is None:
        raise TypeError("restoration needs a weight: a number, or 'auto'")
    given, operator = Arguments(**keywords), verified_operator(operator)
    if type(operator) in (Identity, Mask):
        return read_denoising(
            observed, weight, **keywords | _as_denoising(observed, operator, given)
        )
    if isinstance(operator, Fourier) and given.mask is not None:
        raise ValueError("Fourier has its own mask; leave out mask")
    measured = read_measurement(observed, operator, given.channel_axis, given.spatial_dims)
    values, layout, K = measured.values, measured.layout, measured.operator
    if isinstance(K, Scanner) and given.mask is not None and is_complex(observed):
        mask = as_real_tensor(given.mask, "mask")[..., None]  # for both parts of each sample
        given = replace(given, mask=mask[(None,) * (len(K.out_shape) - mask.ndim)])
    if measured.is_complex_image:  # The real and the imaginary part share their edges.
        given = replace(given, joint_channels=True)
    task = _read_task(given, values, measured.data_layout, layout, len(K.in_shape))
    task = replace(task, operator=measured.operator_within(task.grid.batch_shape))
    if gives_a_picture(operator):
        _check_units(task.bounds, values)
    home = placement(K.tensors())[1]
    call = _call(task, weight, layout, measured.as_image, given, home or values.device)
    if home not in (None, call.device):
        raise ValueError(
            f"the operator is on {home} and cannot work on {call.device}; move it there"
        )
    return call


def holding_lam(spatial_dims: int, spacing: float | Sequence[float] | None) -> float:
    """Return the largest derivative of TV in one pixel. An ℓ1 term of that weight keeps a pixel."""
    return 2 * spatial_dims / float(np.min(1.0 if spacing is None else spacing))


def read_regularizer(given: Arguments) -> Regularizer:
    name, delta, ratio = given.regularizer, given.regularizer_delta, given.tgv_ratio
    check_positive("regularizer_delta", delta)
    check_positive("tgv_ratio", ratio)
    if isinstance(name, Regularizer):
        if (delta, ratio) != (REGULARIZER_DELTA, TGV_RATIO):
            raise ValueError(
                "regularizer_delta and tgv_ratio belong to the names 'huber_tv' and 'tgv'; with a "
                "Regularizer, write HuberTV(delta) or TGV(ratio)"
            )
        return name
    if isinstance(name, type) and issubclass(name, Regularizer):
        raise TypeError(f"regularizer is a class; pass an instance, such as {name.__name__}()")
    known = dict(tv=TV(), anisotropic_tv=AnisotropicTV(), huber_tv=HuberTV(delta), tgv=TGV(ratio))
    check_choice("regularizer, unless it is from torchpdhg.regularizers,", name, tuple(known))
    return known[name]


def _read_task(
    given: Arguments, data: Tensor, data_layout: Layout, layout: Layout, coupled: int
) -> Task:
    """Read all but the weights and the operator, which takes the image's last `coupled` axes."""
    fidelity = fidelity_named(given.fidelity, given.fidelity_delta)
    regularizer, bounds, mask = read_regularizer(given), _read_bounds(given.bounds), given.mask
    if fidelity.takes_counts and bounds and bounds.upper <= 0:
        raise ValueError(f"{given.fidelity!r} needs positive values; raise bounds={given.bounds}")
    if mask is not None:
        mask = as_real_tensor(colour_planes(mask) if is_pil(mask) else mask, "mask")
        mask = _with_all_axes(data_layout.align(mask, "mask"), "mask", data_layout, data)
    coupled = max(coupled, regularizer.coupled_axes(layout.spatial_dims))
    grid = Grid.of(layout, given.spacing, given.joint_channels, coupled)
    return Task(
        grid=grid,
        sample_shape=grid.batch_shape[: len(layout.sample_shape)],
        data=data,
        data_dims=data_layout.spatial_dims,
        fidelity=fidelity,
        regularizer=regularizer,
        mask=mask,
        bounds=bounds,
    )


def _call(
    task: Task,
    weight: Any,
    layout: Layout,
    output: Callable[[Tensor], Any],
    given: Arguments,
    home: torch.device,
    impulses: Tensor | None = None,
) -> Call:
    is_word = isinstance(weight, str)
    if is_word and weight != "auto":
        raise ValueError(f"weight must be a number, an array or 'auto', not {weight!r}")
    check_choice("color", given.color, ("rgb", "opponent"))
    opponent = is_opponent(given.color, layout)
    if not (is_word or weight is None):
        weight = with_three_channels(weight, layout) if opponent else weight
        task = replace(task, weight=_read_weight(weight, "weight", layout, task.data))
    if opponent:
        task, output = in_opponent_channels(task, layout), partial(_from_opponent, output, layout)
    limit = DEFAULT_MAX_ITER if given.max_iter is None else given.max_iter
    options = Options(tol=given.tol, max_iter=limit, backend=given.backend)
    device = resolve_device(given.device, home)
    check_choice("gradient", given.gradient, ("exact", "fast"))
    return Call(
        task,
        output,
        options,
        given.dtype,
        device,
        given.progress,
        is_word,
        impulses,
        given.gradient,
    )


def _from_opponent(output: Callable[[Tensor], Any], layout: Layout, x: Tensor) -> Any:
    # Where nothing follows the tensor, NumPy spares torch's threads.
    is_plain = has_values(x) and not (x.requires_grad or has_tangent(x))
    return output(as_tensor(to_rgb(computable(x) if is_plain else x, -layout.spatial_dims - 1)))


def _read_weight(value: Any, name: str, layout: Layout, data: Tensor) -> Parameter:
    """Read one number, one per sample or channel, or a map over the pixels."""
    weight: Parameter
    if isinstance(value, Tensor):
        weight = as_real_tensor(value, name)
    elif not isinstance(weight := as_parameter(value, name, nonnegative=True), Tensor):
        return weight
    if weight.numel() == 1 or weight.shape == layout.leading_shape[: weight.ndim]:
        leading = () if weight.numel() == 1 else tuple(weight.shape)
        weight = weight.reshape(leading + (1,) * (len(layout.shape) - len(leading)))
    else:
        weight = layout.align(weight, name)
    return _with_all_axes(weight, name, layout, data)


def _with_all_axes(values: Tensor, name: str, layout: Layout, data: Tensor) -> Tensor:
    if values.numel() > 1 and not values.is_cpu and values.device != data.device:
        raise ValueError(
            f"{name} is on {values.device}, but the image is on {data.device}; move one of them"
        )
    return values[(None,) * (len(layout.shape) - values.ndim)]


def _read_bounds(bounds: Any) -> Box | None:
    if bounds is None:
        return None
    pair = tuple(bounds) if hasattr(bounds, "__iter__") else ()
    if len(pair) != 2 or any(getattr(end, "ndim", 0) for end in pair):
        raise ValueError(f"bounds must be (lower, upper), each a number or None, not {bounds!r}")
    box = Box(*(None if end is None else float(end) for end in pair))
    return None if (box.lower, box.upper) == (-math.inf, math.inf) else box


def _check_units(box: Box | None, pixels: Tensor) -> None:
    """Refuse bounds in grey levels for an image whose white is one."""
    white = FULL_SCALE.get(pixels.dtype)
    if box and white and (box.lower > 1 or 1 < box.upper < white):
        raise ValueError(
            f"8-bit and 16-bit pixels stand for [0, 1], so bounds=({box.lower:g}, {box.upper:g}) "
            f"lie beyond white; divide them by {white}"
        )


def _mask_impulses(task: Task) -> tuple[Task, Tensor]:
    """Find the impulses, and give them no weight. Only this reads the pixels."""
    data, weights = observe(task, None, task.data.device)
    check_range(*value_range(data))
    found = find_impulses(data, task.grid.spatial_dims)
    if weights is not None:
        found &= weights > 0
    return replace(task, mask=~found if weights is None else weights * ~found), found


def _as_denoising(observed: Any, operator: LinearOperator, given: Arguments) -> dict[str, Any]:
    """Return the keywords with which denoising is restoration with a `Mask` or the identity."""
    if not isinstance(operator, Mask):
        read_measurement(observed, operator, given.channel_axis, given.spatial_dims)  # the shapes
    elif given.mask is not None:
        raise ValueError("the operator is a Mask already; leave out mask, or use Identity")
    dims = min(len(operator.in_shape), 2) if given.spatial_dims is None else given.spatial_dims
    return dict(mask=operator.mask if isinstance(operator, Mask) else given.mask, spatial_dims=dims)
