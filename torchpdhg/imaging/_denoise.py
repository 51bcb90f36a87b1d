"""Total-variation denoising of users' images."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.restoration import image_of
from torchpdhg._tensors import computable
from torchpdhg.imaging import _differentiable
from torchpdhg.imaging._precision import solve_precisely, warn_if_short
from torchpdhg.problems import denoising
from torchpdhg.problems._layout import from_working, read_layout
from torchpdhg.problems._model import FIDELITY_DELTA, REGULARIZER_DELTA, TGV_RATIO
from torchpdhg.solver import Result
from torchpdhg.solver._options import DEFAULT_MAX_ITER


def denoise(
    image: Any,
    weight: Any = None,
    *,
    lam: Any = None,
    fidelity: str = "l1",
    regularizer: str = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    mask: Any = None,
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
        weight: Larger is smoother. One number, one per sample, or a map over the pixels.
        lam: The other form, lam·fidelity(x) + TV(x). With neither, "l1" takes lam=1.9 and "l2"
            takes weight=0.1.
        fidelity: "l1" is ‖x − image‖₁, for impulse noise; it keeps contrast. "l2" is
            ½‖x − image‖², for Gaussian noise.
        regularizer: "tv".
        mask: True where a pixel is trusted, or a fidelity weight per pixel. The others are filled
            in, and may be NaN.
        channel_axis: Where the channels are, if not just before the spatial axes.
        joint_channels: Take each norm over all channels, so that they share their edges.
        spatial_dims: 3 for volumes, of shape (D, H, W) or (..., C, D, H, W); 1 for signals.
        spacing: The distance between samples, for all spatial axes or for each.
        tol: The relative duality gap to prove. Zero runs exactly `max_iter` iterations.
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
    if _differentiable.applies(image, weight, lam, unroll=unroll):
        return _differentiable.denoise(image, weight, unroll=unroll, **arguments)
    denoised, result = denoise_with_result(image, weight, **arguments)
    warn_if_short(result, tol)
    return denoised


def denoise_with_result(
    image: Any,
    weight: Any = None,
    *,
    channel_axis: int | None = None,
    spatial_dims: int = 2,
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
    dtype: torch.dtype | None = None,
    backend: str = "auto",
    progress: bool = False,
    **model: Any,
) -> tuple[Any, Result]:
    """Like `denoise`, with the same arguments, but return the `Result` too and never warn.

    Example:
        >>> denoised, result = denoise_with_result(torch.eye(8), 0.1, fidelity="l2")
        >>> bool(result.gap <= 1e-4)
        True
    """
    layout = read_layout(image, channel_axis, spatial_dims)[1]
    model.update(channel_axis=channel_axis, spatial_dims=spatial_dims)
    problem, result = solve_precisely(
        lambda dtype: denoising(image, weight, dtype=dtype, **model),
        dtype,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
    )
    x = result.x
    if problem._structure is None:
        _clip_to_range(x, vars(problem.f)["offset"], spatial_dims)
    else:
        x = image_of(problem, x).contiguous()
    del problem  # Its copy of the image need not outlive the conversion.
    return from_working(x, image, layout), result


def _clip_to_range(x: Tensor, data: Tensor, spatial_dims: int) -> None:
    """Keep each channel within its input's range, which can only lower the objective."""
    axes = tuple(range(-spatial_dims, 0))
    if x.device.type == "cpu":
        values, array = computable(data), computable(x)
        np.clip(array, values.min(axes, keepdims=True), values.max(axes, keepdims=True), out=array)
    else:
        x.clamp_(data.amin(axes, keepdim=True), data.amax(axes, keepdim=True))
