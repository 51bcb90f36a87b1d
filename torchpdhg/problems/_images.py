"""The public builders of image problems."""

from collections.abc import Sequence
from typing import Any

import torch

from torchpdhg._core.problem import Problem
from torchpdhg._images.reading import (
    FIDELITY_DELTA,
    REGULARIZER_DELTA,
    TGV_RATIO,
    read_denoising,
    read_restoration,
)
from torchpdhg._images.solving import build
from torchpdhg.regularizers import Regularizer


def denoising(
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
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Problem:
    """Build min_x fidelity(x) + weight·TV(x), or min_x lam·fidelity(x) + TV(x).

    The arguments are those of `torchpdhg.denoise`. x has the image's shape, with the channels
    moved before the spatial axes, and y has an axis of directions after the channels. For uint8
    and uint16 images x is in [0, 1]. With "tgv", x has such an axis too, and the image is its
    first entry. With color="opponent", x holds the opponent channels.

    Example:
        >>> from torchpdhg import solve
        >>> spike = torch.zeros(5, 5).index_put((torch.tensor(2), torch.tensor(2)), torch.ones(()))
        >>> round(float(solve(denoising(spike, lam=1.9)).objective), 2)
        1.9
    """
    return build(read_denoising(**locals()))


def restoration(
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
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Problem:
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
    return build(read_restoration(**locals()))
