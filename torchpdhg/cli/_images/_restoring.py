"""What deblur and upscale share: a solve that does not clip, and sees no hidden colour."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchpdhg._images.reading import read_restoration
from torchpdhg._images.solving import solve_call
from torchpdhg.cli._images._planes import Operation, Planes, interpolated, visible
from torchpdhg.imaging import ImageResult
from torchpdhg.io._transparency import opacity, unpremultiply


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
        alpha, seen = planes.alpha[..., :1], replace(planes, mask=visible(planes, planes.mask))
        if not planes.is_premultiplied:
            return operation(seen)
        solved, result = operation(replace(seen, pixels=unpremultiply(planes.pixels, alpha)))
        return solved * opacity(interpolated(alpha, solved.shape[-3:-1])), result

    return apply
