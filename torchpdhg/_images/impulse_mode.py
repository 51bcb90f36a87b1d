"""Turns `impulse=True` into a mask."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._images.impulses import find_impulses
from torchpdhg._images.observation import observe
from torchpdhg._layout import read_layout


class ImpulseMode(NamedTuple):
    """Both tensors have the axes of the user's image.

    Attributes:
        found: The impulses.
        untouched: The pixels that must keep their bits; None if the user asked for smoothing too.
        arguments: Those of `denoising` that change.
    """

    found: Tensor
    untouched: Tensor | None
    arguments: dict[str, Any]


def impulse_mode(
    image: Any,
    weight: Any,
    *,
    lam: Any = None,
    mask: Any = None,
    channel_axis: int | None = None,
    spatial_dims: int = 2,
    spacing: float | Sequence[float] | None = None,
    **_: Any,
) -> ImpulseMode:
    pixels, layout = read_layout(image, channel_axis, spatial_dims)
    data, weights = observe(pixels, layout, mask, None, pixels.device)
    found = find_impulses(data, spatial_dims)
    if weights is not None:
        found &= weights > 0
    trust = layout.restore_axes(~found if weights is None else weights * ~found)
    found = layout.restore_axes(found)
    if weight is not None or lam is not None:
        return ImpulseMode(found, None, dict(mask=trust))
    untouched, lam = trust > 0, holding_lam(spatial_dims, spacing)
    return ImpulseMode(found, untouched, dict(mask=untouched, lam=lam, fidelity="l1"))


def holding_lam(spatial_dims: int, spacing: float | Sequence[float] | None) -> float:
    """Return the most that its 2d differences can pull on a pixel; an ℓ1 term of that holds it."""
    return 2 * spatial_dims / float(np.min(1.0 if spacing is None else spacing))
