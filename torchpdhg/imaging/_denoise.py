"""Total-variation denoising of users' images."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.structure import DEFAULT_MAX_ITER
from torchpdhg._images import gradient as _differentiable
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.impulse_mode import impulse_mode
from torchpdhg._images.problem import FIDELITY_DELTA, REGULARIZER_DELTA, TGV_RATIO
from torchpdhg._images.restoration import image_of
from torchpdhg._images.result import ImageResult, solve_weighted
from torchpdhg._images.solving import warn_if_short
from torchpdhg._layout import from_working, read_layout
from torchpdhg._tensors import computable
from torchpdhg.problems import denoising


def denoise(
    image: Any,
    weight: Any = None,
    *,
    lam: Any = None,
    fidelity: str = "l1",
    regularizer: str = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    mask: Any = None,
    impulse: bool = False,
    channel_axis: int | None = None,
    joint_channels: bool = False,
    spatial_dims: int = 2,
    spacing: float | Sequence[float] | None = None,
    fidelity_delta: float = FIDELITY_DELTA,
    regularizer_delta: float = REGULARIZER_DELTA,
    tgv_ratio: float = TGV_RATIO,
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    backend: str = "auto",
    progress: bool = False,
    unroll: int | None = None,
) -> Any:
    """Return argmin_x fidelity(x) + weight·TV(x), with TV(x) = Σ‖Dx‖₂ over the pixels.

    Args:
        image: A tensor, NumPy array or PIL image, of shape (H, W) or (..., C, H, W). uint8 and
            uint16 stand for [0, 1]. The samples of a batch are independent.
        weight: Larger is smoother. One number, a list with one per sample, an array that
            broadcasts against the image, such as (C, 1, 1) or a map over the pixels, or "auto" to
            choose it from the noise in each sample.
        lam: The other form, lam·fidelity(x) + TV(x). With neither, "l1" and "huber" take lam=1.9,
            "l2" takes weight=0.1 and "poisson" weight=0.2.
        fidelity: "l1" is ‖x − image‖₁, for impulse noise; it keeps contrast. "l2" is
            ½‖x − image‖², for Gaussian noise. "huber" is for both, and "poisson" for photon counts.
        regularizer: "tv", "anisotropic_tv", "huber_tv" or "tgv", as in `restore`.
        bounds: (lower, upper) for every pixel, in units where uint8 and uint16 end at 1. Either
            may be None.
        mask: True where a pixel is trusted, or a fidelity weight per pixel. The others are filled
            in, and may be NaN.
        impulse: Find salt and pepper and hot or dead pixels, and fill them in. The other pixels
            keep their bits, unless `weight` or `lam` is given.
        channel_axis: Where the channels are, if not just before the spatial axes.
        joint_channels: Take each norm over all channels, so that they share their edges.
        spatial_dims: 3 for volumes, of shape (D, H, W) or (..., C, D, H, W); 1 for signals.
        spacing: The distance between samples, for all spatial axes or for each.
        fidelity_delta: As in `restore`.
        regularizer_delta: As in `restore`.
        tgv_ratio: As in `restore`.
        tol: The relative duality gap to prove; with "tgv", the relative KKT error to reach. Zero
            runs exactly `max_iter` iterations.
        max_iter: The most iterations to run.
        dtype: The precision to compute in. By default float32, unless the image or `tol` needs
            float64.
        device: Where to compute. By default where the image is.
        backend: As in `solve`.
        progress: Show a progress bar on standard error.
        unroll: Run exactly this many iterations and differentiate through them. Without it the
            result is still differentiable in the image and the weight, in constant memory.

    Returns:
        An image of the same kind, shape, dtype and device. Integers are rounded.

    Warns:
        ConvergenceWarning: The solve stopped before it had proven `tol`.

    Example:
        >>> image = torch.zeros(5, 5, dtype=torch.uint8)
        >>> image[2, 2] = 255
        >>> int(denoise(image).max())
        0
    """
    arguments: dict[str, Any] = dict(
        lam=lam,
        fidelity=fidelity,
        regularizer=regularizer,
        bounds=bounds,
        mask=mask,
        channel_axis=channel_axis,
        joint_channels=joint_channels,
        spatial_dims=spatial_dims,
        spacing=spacing,
        fidelity_delta=fidelity_delta,
        regularizer_delta=regularizer_delta,
        tgv_ratio=tgv_ratio,
        tol=tol,
        max_iter=max_iter,
        dtype=dtype,
        device=device,
        backend=backend,
        progress=progress,
    )
    _differentiable.refuse_lost_gradients(arguments | {"weight": weight})
    if _differentiable.applies(image, weight, lam, mask, unroll=unroll):
        if not impulse:
            return _differentiable.denoise(image, weight, unroll=unroll, **arguments)
        _, untouched, changed = impulse_mode(image, weight, **arguments)
        filled = _differentiable.denoise(image, weight, unroll=unroll, **arguments | changed)
        if untouched is None or not isinstance(image, Tensor):
            return filled
        return torch.where(untouched, image, filled)
    denoised, result = denoise_with_result(image, weight, impulse=impulse, **arguments)
    warn_if_short(result, tol)
    return denoised


def denoise_with_result(
    image: Any,
    weight: Any = None,
    *,
    impulse: bool = False,
    channel_axis: int | None = None,
    spatial_dims: int = 2,
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
    dtype: torch.dtype | None = None,
    backend: str = "auto",
    progress: bool = False,
    **model: Any,
) -> tuple[Any, ImageResult]:
    """Like `denoise`, but return an `ImageResult` too and never warn.

    It takes the same arguments except `unroll`, and the image carries no gradient.

    Example:
        >>> denoised, result = denoise_with_result(torch.eye(8), 0.1, fidelity="l2")
        >>> bool(result.gap <= 1e-4)
        True
    """
    layout = read_layout(image, channel_axis, spatial_dims)[1]
    model.update(channel_axis=channel_axis, spatial_dims=spatial_dims)
    found = untouched = None
    if impulse:
        found, untouched, changed = impulse_mode(image, weight, **model)
        model.update(changed)
    options: dict[str, Any] = dict(tol=tol, max_iter=max_iter, backend=backend, progress=progress)
    problem, result = solve_weighted(partial(denoising, image, **model), weight, dtype, options)
    result = replace(result, impulses=found) if impulse else result
    x = result.x
    if Denoising.matches(problem):
        _clip_to_range(x, cast(Any, problem.f).offset, spatial_dims)
    else:
        x = image_of(problem, x).contiguous()
    del problem  # Its copy of the image need not outlive the conversion.
    return from_working(x, image, layout, untouched), result


def _clip_to_range(x: Tensor, data: Tensor, spatial_dims: int) -> None:
    """Keep each channel within its input's range, which can only lower the objective."""
    axes = tuple(range(-spatial_dims, 0))
    if x.device.type == "cpu":
        values, array = computable(data), computable(x)
        np.clip(array, values.min(axes, keepdims=True), values.max(axes, keepdims=True), out=array)
    else:
        x.clamp_(data.amin(axes, keepdim=True), data.amax(axes, keepdim=True))
