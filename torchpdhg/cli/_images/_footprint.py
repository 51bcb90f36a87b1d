"""Refusing an image whose solve cannot fit in the free memory."""

import argparse
from pathlib import Path

import numpy as np

from torchpdhg.cli._images._large import needs_whole_image
from torchpdhg.io._decoded import Decoded

_ALWAYS_FITS = 2**27  # bytes; for less, asking the system costs more than it can save
_SMALL_FILE = 2**23  # bytes; reading all of a smaller one is as quick as mapping it first
# Bytes for each value at the peak, measured and rounded down so that no solve that fits is refused.
_PROOF_BYTES = {(False, 2): 200, (False, 3): 340, (True, 2): 660, (True, 3): 860}  # by TGV and axes
_ESTIMATION_BYTES = 24  # to find the impulses or the noise
_RESTART_PLANES, _MASK_PLANES = 8, 3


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
    is_tgv = args.regularizer == "tgv"
    dims = 2 if picture.axes[0] == "Y" else args.spatial_dims
    # Those of x and y. TGV adds a vector field to x, and a symmetric matrix to y.
    planes = 1 + dims + (dims + dims * (dims + 1) // 2) * is_tgv
    planes += _MASK_PLANES * (args.verb == "inpainting" or picture.nodata is not None)
    planes += _RESTART_PLANES * ((args.fidelity, args.regularizer) == ("l1", "anisotropic_tv"))
    each = picture.dtype.itemsize + planes * np.result_type(picture.dtype, np.float32).itemsize
    if is_tgv or args.restores:
        each += _PROOF_BYTES[is_tgv, dims]
    elif args.weight == "auto" or vars(args).get("impulse"):
        each += _ESTIMATION_BYTES
    values = picture.pixels.size // picture.samples * (picture.samples - picture.alpha)
    return values * vars(args).get("factor", 1) ** 2 * each
