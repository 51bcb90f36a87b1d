"""Restoration of users' images from blurred, incomplete or indirect data."""

from collections.abc import Sequence
from typing import Any

import torch

from torchpdhg._core.structure import DEFAULT_MAX_ITER
from torchpdhg._images.gradient import needs_dispatch
from torchpdhg._images.reading import FIDELITY_DELTA, REGULARIZER_DELTA, TGV_RATIO, read_restoration
from torchpdhg._images.solving import solve_call, solve_or_warn
from torchpdhg.imaging._result import ImageResult
from torchpdhg.regularizers import Regularizer


def restore(
    observed: Any,
    operator: Any,
    weight: Any,
    *,
    fidelity: str = "l2",
    regularizer: str | Regularizer = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    mask: Any = None,
    channel_axis: int | None = None,
    joint_channels: bool = False,
    color: str = "rgb",
    spatial_dims: int | None = None,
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
    """Return argmin_x fidelity(operator(x), observed) + weight·regulariser(x).

    Args:
        observed: A tensor, NumPy array or PIL image of shape (..., *operator.out_shape), or complex
            data for `Fourier`. uint8 and uint16 stand for [0, 1]. Leading axes are independent.
        operator: A `LinearOperator`, such as `Convolution`, `Mask`, `Downsample`, `Fourier`,
            `Radon` or `Custom`. One that is not built in must pass the dot test.
        weight: Larger is smoother. One number, one per sample, a map over the image's pixels, or
            "auto" to choose it from the noise in the data.
        fidelity: With r = operator(x) − observed, "l2" is ½‖r‖², "l1" is ‖r‖₁, "huber" is "l1"
            made quadratic below `fidelity_delta`, and "poisson" is the Kullback-Leibler divergence.
        regularizer: "tv" is Σ‖Dx‖₂, "anisotropic_tv" is Σ‖Dx‖₁, "huber_tv" is "tv" made quadratic
            below `regularizer_delta`, and "tgv" is min_v Σ‖Dx − v‖₂ + `tgv_ratio`·Σ‖Ev‖₂, with E
            the symmetrised gradient. Or any `regularizers.Regularizer`, such as a sum of these.
        bounds: (lower, upper) for every pixel, in units where uint8 and uint16 end at 1. Either
            may be None.
        mask: True where the data is trusted, or a fidelity weight per entry. The rest may be NaN.
        channel_axis: Where the data's channels are, if not before the operator's axes.
        joint_channels: Take each norm over all channels, so that they share their edges.
        color: "opponent" smooths luminance and chrominance separately, as in `denoise`.
        spatial_dims: The number of axes that are regularised. By default the operator's, or 2.
        spacing: The distance between the image's samples, for all spatial axes or for each.
        fidelity_delta: In the units of the data.
        regularizer_delta: In the units of the image's differences.
        tgv_ratio: The weight of TGV's second order over that of its first.
        tol: The relative duality gap to prove. Zero runs exactly `max_iter` iterations.
        max_iter: The most iterations to run.
        dtype: The precision to compute in, as in `denoise`.
        device: Where to compute. By default where the data is.
        backend: As in `solve`.
        progress: Show a progress bar on standard error.
        unroll: As in `denoise`.
        gradient: As in `denoise`. It also reaches the parameters of the operator.

    Returns:
        An image of shape (..., *operator.in_shape), of the data's kind, dtype and device. Integers
        that are no picture, as from `Radon` or with another number of axes, give floats.

    Raises:
        ValueError: The input is bad, or the iterates diverged.

    Warns:
        ConvergenceWarning: The solve stopped before it had reached `tol`.

    Example:
        >>> from torchpdhg.operators import Convolution, gaussian_kernel
        >>> step = (torch.arange(16.0) >= 8).float().expand(16, 16)
        >>> blur = Convolution(gaussian_kernel(1.0), step.shape)
        >>> bool((restore(blur(step), blur, 1e-3) - step).abs().max() < 0.01)
        True
    """
    arguments: dict[str, Any] = dict(
        fidelity=fidelity,
        regularizer=regularizer,
        bounds=bounds,
        mask=mask,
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
    if needs_dispatch((observed, operator, weight), arguments, unroll):
        from torchpdhg._images.gradient import dispatch

        return dispatch.solve(read_restoration, (observed, operator, weight), arguments, unroll)
    call = read_restoration(observed, operator, weight, **arguments)
    return call.output(solve_or_warn(call))


def restore_with_result(
    observed: Any,
    operator: Any,
    weight: Any,
    *,
    fidelity: str = "l2",
    mask: Any = None,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
    dtype: torch.dtype | None = None,
    backend: str = "auto",
    progress: bool = False,
    **model: Any,
) -> tuple[Any, ImageResult]:
    """Like `restore`, but return an `ImageResult` too and never warn.

    It takes the same arguments except `unroll`, and the image carries no gradient.

    Example:
        >>> from torchpdhg.operators import Mask
        >>> kept = torch.eye(8) == 0
        >>> filled, result = restore_with_result(torch.ones(8, 8) * kept, Mask(kept), 0.1)
        >>> float(filled.min()), bool(result.converged)
        (1.0, True)
    """
    options: dict[str, Any] = dict(tol=tol, max_iter=max_iter, backend=backend, progress=progress)
    model.update(fidelity=fidelity, mask=mask, channel_axis=channel_axis, spatial_dims=spatial_dims)
    call = read_restoration(observed, operator, weight, dtype=dtype, **model, **options)
    x, result, found = solve_call(call)
    return call.output(x), ImageResult(**vars(result), **found)
