"""What deblur and upscale share: a solve that does not clip, and sees no hidden colour."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchpdhg._images.fill import interpolate
from torchpdhg._images.reading import read_restoration
from torchpdhg._images.solving import solve_call
from torchpdhg.cli._images._planes import Operation, Planes, interpolated, visible
from torchpdhg.imaging import ImageResult
from torchpdhg.io._transparency import opacity, unpremultiply

_MARGIN = 2  # pixels; a wider one keeps the guessed colours further off, and converges more slowly


def restore_unclipped(
    pixels: np.ndarray, operator: Any, weight: Any, **model: Any
) -> tuple[np.ndarray, ImageResult]:
    """Return floats, where `restore` would clip to the type of `pixels`.

    Floats as its input would not do, since "auto" allows for the rounding of integers.
    """
    x, result, found = solve_call(read_restoration(pixels, operator, weight, **model))
    image = np.moveaxis(x.cpu().numpy(), -model["spatial_dims"] - 1, -1)
    return image, ImageResult(**vars(result), **found)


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
    """Continue the visible colours under what is transparent, and leave a margin unobserved.

    Leaving all of it unobserved would take tens of times the iterations.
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
    return replace(planes, pixels=np.where(seen, planes.pixels, smooth), mask=seen | far)
