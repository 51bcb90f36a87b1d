"""Refusing an image whose solve cannot fit in the free memory."""

import argparse
import math
from pathlib import Path

import numpy as np

from torchpdhg.cli._images._large import needs_whole_image
from torchpdhg.cli._images._planes import arrange
from torchpdhg.io._decoded import Decoded

_ALWAYS_FITS = 2**27  # bytes; for less, asking the system costs more than it can save
_SMALL_FILE = 2**23  # bytes; reading all of a smaller one is as quick as mapping it first
# Measured at the peak, and rounded down so that a solve that fits is not refused.
_MASK_PLANES, _ESTIMATION_PLANES, _EXTRA_PLANES = 3, 6, 8
# For each value of the one image that is being proven, by whether it is TGV and by its axes.
_PROOF_BYTES = {(False, 2): 165, (False, 3): 245, (True, 2): 530, (True, 3): 820}


def refuse_if_too_large(source: Path | Decoded, args: argparse.Namespace) -> None:
    """Raise ValueError if the solve cannot fit; for a file, from its header alone."""
    if isinstance(source, Path):
        if source.stat().st_size > _SMALL_FILE:
            from torchpdhg.io._mapped_images import map_image

            if (picture := map_image(source)) is not None:
                refuse_if_too_large(picture, args)
        return
    pixels = sum(part.pixels.size // part.samples for part in source.parts)
    if "factor" in args and (pixels := pixels * args.factor**2) > args.max_pixels:
        raise ValueError(
            f"the result would have {pixels:,} pixels; lower --factor, or raise --max-pixels"
        )
    needed = max(_bytes_needed(part, args) for part in source.parts)
    if needed > _ALWAYS_FITS and args.device in ("auto", "cpu"):
        from torchpdhg._memory import SLABS_REMEDY, check_memory

        has_slabs = "max_memory" in args and not needs_whole_image(args)
        remedy = "cut it into tiles or slices, or use a machine with more"
        check_memory(needed, args.verb, SLABS_REMEDY if has_slabs else remedy)


def _bytes_needed(picture: Decoded, args: argparse.Namespace) -> int:
    image, area = arrange(picture, args), vars(args).get("factor", 1) ** 2
    is_tgv, dims, proof = args.regularizer == "tgv", image.spatial_dims, 0
    # Those of x and y. TGV adds a vector field to x, and a symmetric matrix to y.
    planes = 1 + dims + (dims + dims * (dims + 1) // 2) * is_tgv
    if (is_tgv or args.restores) and args.weight != 0:
        channels = image.pixels.shape[-1] if args.joint_channels else 1
        proof = _PROOF_BYTES[is_tgv, dims] * math.prod(image.size) * channels
        planes += _EXTRA_PLANES
    elif (args.fidelity, args.regularizer) == ("l1", "anisotropic_tv"):  # It restarts.
        planes += _EXTRA_PLANES
    elif vars(args).get("impulse") or (args.weight == "auto" and args.color == "rgb"):
        planes += _ESTIMATION_PLANES
    elif args.verb == "inpainting" or picture.nodata is not None:
        planes += _MASK_PLANES
    each = picture.dtype.itemsize + planes * np.result_type(picture.dtype, np.float32).itemsize
    return area * (image.pixels.size * each + proof)
