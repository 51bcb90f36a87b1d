"""Reads the point-spread function of `--kernel`, and points out what looks wrong with it."""

import argparse
import math

import numpy as np

from torchpdhg.cli._console import UsageError, warn
from torchpdhg.cli._images._side_files import as_grey, read_side_file
from torchpdhg.operators import measured_kernel
from torchpdhg.operators._measured_kernel import find_offset, find_peak

# An offset is pointed out if it makes this share of the sum, most pixels are at most so many times
# as bright, and the sides are long enough to show a floor.
_TELLING_SHARE, _FLAT, _SHORTEST = 0.05, 1.25, 7
_LEAST_DISTANCE = 1.5  # pixels from the centre, for a peak to be pointed out


def read_kernel(args: argparse.Namespace) -> np.ndarray:
    """Return it scaled to sum to one. Only flags change it further."""
    name, picture = f"--kernel {args.kernel}", read_side_file(args.kernel, "--kernel", args)
    image = as_grey(picture, name)
    stack = {k: picture.axes[k] for k, length in enumerate(image.shape[:-2]) if length > 1}
    if len(stack) > 1 or "C" in stack.values():
        raise UsageError(
            f"{name} has the axes {picture.axes}, so it holds several point-spread functions; save "
            "one for each channel, and deblur the channels one at a time"
        )
    image = image.reshape(*(image.shape[k] for k in stack), *image.shape[-2:])
    if args.kernel_offset is None and not 0 < image.sum() < math.inf:
        raise UsageError(f"{name} must have a positive, finite sum; is it blank?")
    try:
        kernel = measured_kernel(image, offset=args.kernel_offset, center=args.center_kernel)
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from error
    if args.kernel_offset is None and (hint := _offset_hint(image)):
        warn(args.kernel, hint)
    if not args.center_kernel and (hint := _centre_hint(kernel.numpy())):
        warn(args.kernel, hint)
    return kernel.numpy()


def _offset_hint(image: np.ndarray) -> str | None:
    if min(image.shape[-2:]) < _SHORTEST:
        return None
    offset = find_offset(image)
    share = offset / image.mean()
    if share < _TELLING_SHARE or not np.median(image) <= _FLAT * offset < image.max():
        return None
    return (
        f"it lies on a background of about {offset:.4g}, which makes {min(share, 1):.0%} of its "
        "sum and is taken for blur; if that is the camera's offset, add --kernel-offset auto"
    )


def _centre_hint(kernel: np.ndarray) -> str | None:
    shift, radius = find_peak(kernel)
    if math.hypot(*shift) <= max(_LEAST_DISTANCE, radius):
        return None
    return (
        f"its peak is {shift} pixels off centre, which moves the result as far the other way; "
        "to prevent that, add --center-kernel"
    )
