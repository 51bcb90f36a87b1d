"""Image restoration as a `Problem`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg._checks import resolve_device
from torchpdhg._images.measurement import (
    Measurement,
    as_operator,
    gives_a_picture,
    is_pointwise,
    read_measurement,
)
from torchpdhg._images.observation import FAINTEST_UNCENTRED, check_finite, observe
from torchpdhg._images.problem import (
    FIDELITY_DELTA,
    REGULARIZER_DELTA,
    TGV_RATIO,
    ImageProblem,
    Model,
)
from torchpdhg._images.weighting import with_weight
from torchpdhg._layout import to_working
from torchpdhg._pil import colour_planes, is_pil
from torchpdhg._tensors import Parameter, as_real_tensor, placement
from torchpdhg.operators import Fourier, Mask
from torchpdhg.problems._denoising import denoising


def restoration(
    observed: Any,
    operator: Any,
    weight: Any,
    *,
    fidelity: str = "l2",
    regularizer: str = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    mask: Any = None,
    channel_axis: int | None = None,
    joint_channels: bool = False,
    spatial_dims: int | None = None,
    spacing: float | Sequence[float] | None = None,
    fidelity_delta: float = FIDELITY_DELTA,
    regularizer_delta: float = REGULARIZER_DELTA,
    tgv_ratio: float = TGV_RATIO,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> ImageProblem:
    """Build min_x fidelity(operator(x), observed) + weight·regulariser(x).

    The arguments are those of `torchpdhg.restore`. x has the data's leading axes, channels last
    among them, and then the operator's `in_shape`. With "tgv" it has one more axis before the
    spatial ones, and the image is its first entry.

    Example:
        >>> from torchpdhg import solve
        >>> from torchpdhg.operators import Downsample
        >>> problem = restoration(torch.eye(4), Downsample((8, 8), 2), 0.01, bounds=(0, 1))
        >>> result = solve(problem)
        >>> result.x.shape, bool(result.gap <= 1e-4)
        (torch.Size([8, 8]), True)
    """
    if weight is None:
        raise TypeError("restoration needs a weight: a number, or 'auto'")
    choices: dict[str, Any] = dict(
        fidelity=fidelity,
        regularizer=regularizer,
        bounds=bounds,
        fidelity_delta=fidelity_delta,
        regularizer_delta=regularizer_delta,
        tgv_ratio=tgv_ratio,
        joint_channels=joint_channels,
        spacing=spacing,
    )
    operator = as_operator(operator)
    if is_pointwise(operator):
        axes = pointwise_arguments(observed, operator, mask, channel_axis, spatial_dims)
        return denoising(observed, weight, dtype=dtype, device=device, **axes, **choices)

    measured = read_measurement(observed, operator, channel_axis, spatial_dims)
    layout = measured.layout
    if measured.is_complex_image:
        choices["joint_channels"] = True  # The real and the imaginary part share their edges.
    model = Model(**choices)
    if gives_a_picture(operator):
        model.check_units(measured.values)
    data, trust = _read_data(measured, mask, dtype, device)
    # The axes that neither the operator nor the regulariser couples are separate problems.
    uncoupled = layout.sample_shape if model.joint_channels else layout.leading_shape
    batch_shape = min(uncoupled, measured.leading_shape, key=len)
    K = measured.operator_within(batch_shape)

    def assemble(values: Tensor, radius: Parameter) -> ImageProblem:
        return model.assemble(
            values, 1.0 if trust is None else trust, K, radius, layout, batch_shape
        )

    return with_weight(assemble, weight, layout, measured.values, data)


def pointwise_arguments(
    observed: Any, operator: Any, mask: Any, channel_axis: int | None, spatial_dims: int | None
) -> dict[str, Any]:
    """Return the arguments with which denoising is restoration with a `Mask` or the identity."""
    pixels = as_real_tensor(colour_planes(observed) if is_pil(observed) else observed, "the data")
    if isinstance(operator, Mask):
        if mask is not None:
            raise ValueError("the operator is a Mask already; leave out mask, or use Identity")
        mask = operator.mask.to(pixels.device)
    else:
        read_measurement(observed, operator, channel_axis, spatial_dims)  # checks the shapes
    dims = min(len(operator.in_shape), 2) if spatial_dims is None else spatial_dims
    return dict(mask=mask, channel_axis=channel_axis, spatial_dims=dims)


def _read_data(
    measured: Measurement, mask: Any, dtype: torch.dtype | None, device: torch.device | str | None
) -> tuple[Tensor, Tensor | None]:
    """Return the data as finite floats, and the fidelity's weights if it has any."""
    values, K, layout = measured.values, measured.operator, measured.data_layout
    home = placement(K.tensors())[1]
    target = resolve_device(device, home or values.device)
    if home not in (None, target):
        raise ValueError(f"the operator is on {home} and cannot work on {target}; move it there")
    if isinstance(K, Fourier):
        if mask is not None:
            raise ValueError("Fourier has its own mask; leave out mask")
        data = to_working(values, dtype, target).where(K.mask.to(target)[..., None], 0.0)
        check_finite(data)
        return data, None
    return observe(values, layout, mask, dtype, target, FAINTEST_UNCENTRED)
