"""Total-variation denoising of users' images."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch

from torchpdhg._core.structure import DEFAULT_MAX_ITER
from torchpdhg._images.gradient import needs_dispatch
from torchpdhg._images.reading import FIDELITY_DELTA, REGULARIZER_DELTA, TGV_RATIO, read_denoising
from torchpdhg._images.solving import solve_call, solve_or_warn
from torchpdhg._layout import FULL_SCALE
from torchpdhg.imaging._result import ImageResult
from torchpdhg.regularizers import Regularizer


def denoise(
    image: Any,
    weight: Any = None,
    *,
    lam: Any = None,
    fidelity: str = "l1",
    regularizer: str | Regularizer = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    mask: Any = None,
    impulse: bool = False,
    channel_axis: int | None = None,
    joint_channels: bool = False,
    color: str = "rgb",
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
    gradient: str = "exact",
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
        regularizer: Takes the place of TV: a name as in `restore`, or a `regularizers.Regularizer`.
        bounds: (lower, upper) for every pixel, in units where uint8 and uint16 end at 1. Either
            may be None.
        mask: True where a pixel is trusted, or a fidelity weight per pixel. The others are filled
            in, and may be NaN.
        impulse: Find salt and pepper and hot or dead pixels, and fill them in. The other pixels
            keep their bits, unless `weight` or `lam` is given.
        channel_axis: Where the channels are, if not just before the spatial axes.
        joint_channels: Take each norm over all channels, so that they share their edges.
        color: "opponent" smooths the luminance and the chrominance of an RGB image separately. One
            weight is then that of the luminance, and the chrominance gets twice as much. Two or
            three along the channel axis set them apart.
        spatial_dims: 3 for volumes, of shape (D, H, W) or (..., C, D, H, W); 1 for signals.
        spacing: The distance between samples, for all spatial axes or for each.
        fidelity_delta: As in `restore`.
        regularizer_delta: As in `restore`.
        tgv_ratio: As in `restore`.
        tol: The relative duality gap to prove. Zero runs exactly `max_iter` iterations.
        max_iter: The most iterations to run.
        dtype: The precision to compute in. By default float32, unless the image or `tol` needs
            float64.
        device: Where to compute. By default where the image is.
        backend: As in `solve`.
        progress: Show a progress bar on standard error.
        unroll: Run exactly this many iterations and differentiate through them. Without it the
            result is still differentiable, in constant memory: in the image, the weight, the mask
            and the regulariser's parameters.
        gradient: How hard the backward pass then works. "exact" is right to about 1%. "fast" has
            nearly the same direction, and takes one to three times as long as the forward pass.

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
        impulse=impulse,
        channel_axis=channel_axis,
        joint_channels=joint_channels,
        color=color,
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
        gradient=gradient,
    )
    if needs_dispatch((image, weight), arguments, unroll):
        from torchpdhg._images.gradient import dispatch

        return dispatch.solve(read_denoising, (image, weight), arguments, unroll)
    call = read_denoising(image, weight, **arguments)
    if weight is None and lam is None and call.task.fidelity.is_quadratic:
        _warn_of_whole_numbers(call.task.data.dtype)
    return call.output(solve_or_warn(call))


def _warn_of_whole_numbers(dtype: torch.dtype) -> None:
    if not (dtype.is_floating_point or dtype in (*FULL_SCALE, torch.bool)):
        warnings.warn(
            f"the default weight of 'l2' suits values from 0 to 1, and changes next to nothing in "
            f"{dtype}; use weight='auto', or give a weight in the image's units",
            stacklevel=3,
        )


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
    options: dict[str, Any] = dict(tol=tol, max_iter=max_iter, backend=backend, progress=progress)
    model.update(impulse=impulse, channel_axis=channel_axis, spatial_dims=spatial_dims, dtype=dtype)
    call = read_denoising(image, weight, **model, **options)
    x, result, found = solve_call(call)
    return call.output(x), ImageResult(**vars(result), **found)
