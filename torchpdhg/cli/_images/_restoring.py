"""What deblur and upscale share: a solve that does not clip, and sees no hidden colour."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchpdhg._images.auto_weight import per_sample
from torchpdhg._images.fill import interpolate
from torchpdhg._images.opponent import to_rgb
from torchpdhg._images.reading import Call, read_restoration
from torchpdhg._images.solving import build, solve_call
from torchpdhg.cli._images._model import shared_if_alike
from torchpdhg.cli._images._planes import Operation, Planes, interpolated, visible
from torchpdhg.imaging import ImageResult
from torchpdhg.io._transparency import opacity, unpremultiply

_MARGIN = 2  # pixels; a wider one keeps the guessed colours further off, and converges more slowly


def restore_unclipped(
    pixels: np.ndarray, guessed: np.ndarray | None, operator: Any, weight: Any, **model: Any
) -> tuple[np.ndarray, ImageResult]:
    """Return floats, where `restore` would clip to the type of `pixels`.

    Floats as its input would not do, since "auto" allows for the rounding of integers. The pixels
    that are `guessed` count in the solve, but say nothing of the noise.
    """
    is_opponent = model["color"] == "opponent" and pixels.shape[-1] == 3

    def read(mask: np.ndarray | None) -> Call:
        return read_restoration(pixels, operator, weight, **model | {"mask": shared_if_alike(mask)})

    call = read(model["mask"])
    chosen: dict[str, Any] = {}
    if guessed is not None:
        observed = build(call) if call.auto_weight else None
        call = read(model["mask"] | guessed)
        if observed is not None and observed.weight is not None:
            chosen = dict(weight=torch.tensor(observed.weight), noise=torch.tensor(observed.noise))
            task = replace(call.task, weight=per_sample(observed.weight, call.task))
            call = replace(call, task=task, auto_weight=False)
        del observed
    x, result, found = solve_call(call)
    channels = -model["spatial_dims"] - 1
    if is_opponent:
        x = to_rgb(x, channels)
    return np.moveaxis(x.cpu().numpy(), channels, -1), ImageResult(**vars(result), **found | chosen)


def ignoring_transparent(operation: Operation) -> Operation:
    """Keep the colours of transparent pixels, often black, from bleeding into the others."""

    def apply(planes: Planes) -> tuple[np.ndarray, Any]:
        if not planes.is_premultiplied:
            return operation(_extended(planes))
        alpha = planes.alpha[..., :1]
        straight = replace(planes, pixels=unpremultiply(planes.pixels, alpha))
        solved, result = operation(_extended(straight))
        return solved * opacity(interpolated(alpha, solved.shape[-3:-1])), result

    return apply


def _extended(planes: Planes) -> Planes:
    """Mask what is transparent, and beyond a margin guess it from the visible colours.

    Leaving all of it to the regulariser would take tens of times the iterations.
    """
    seen = visible(planes, planes.mask)
    if seen is None or seen is planes.mask:
        return planes
    from scipy.ndimage import maximum_filter

    dims, dtype = planes.spatial_dims, planes.pixels.dtype
    values = planes.pixels.astype(np.result_type(dtype, np.float32))
    smooth = interpolate(np.moveaxis(values, -1, 0), np.moveaxis(seen, -1, 0), dims)
    smooth = np.moveaxis(smooth if dtype.kind == "f" else np.rint(smooth), 0, -1).astype(dtype)
    far = ~maximum_filter(seen, 2 * _MARGIN + 1, axes=range(-1 - dims, -1))
    return replace(planes, pixels=np.where(seen, planes.pixels, smooth), mask=seen, guessed=far)
