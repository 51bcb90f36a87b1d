"""Fill in the marked pixels of image files, and any that are NaN, with the least variation."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpdhg.cli._console import UsageError, warn
from torchpdhg.cli._images import add_image_arguments, add_model_arguments, model_of, run_on_images
from torchpdhg.cli._images._model import weight_of

if TYPE_CHECKING:
    from torchpdhg.cli._images._planes import Operation, Planes

SUMMARY = "fill in missing parts of image files"

_SAME_PLACE = 1e-3  # in the unit of the spacing; headers round their numbers
_MOST_LABELS = 32  # A mask whose white is lower holds labels, and no shades of grey.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="FILE",
        help="an image of the same size: white where to fill in, and black where to keep",
    )
    add_model_arguments(
        parser, fidelity="l2", weight=None, weight_default="the kept pixels stay as they are"
    )
    add_image_arguments(parser, tag="inpainted", fills_nan=True)


def run(args: argparse.Namespace) -> int:
    if args.weight is None and args.fidelity not in ("l1", "l2"):
        raise UsageError(
            f"--fidelity {args.fidelity} needs a --weight; without one no kept pixel moves"
        )
    return run_on_images(args, _prepare)


def _prepare(args: argparse.Namespace, options: dict[str, Any]) -> "Operation":
    import numpy as np

    from torchpdhg._images.reading import holding_lam
    from torchpdhg.cli._images._planes import visible
    from torchpdhg.imaging import denoise_with_result

    marked, affine = (None, None) if args.mask is None else _read_mask(args)
    if marked is not None:  # The sea around a map is not what the mask asks to fill in.
        args.fill_within = marked[..., None]

    def inpaint(planes: "Planes") -> Any:
        model = model_of(args, planes) | options
        if affine and planes.affine and not np.allclose(affine, planes.affine, atol=_SAME_PLACE):
            raise ValueError(
                "the mask lies otherwise in space than the image; resample it to the image's "
                "grid, as with nibabel.processing.resample_from_to"
            )
        kept = _kept(planes, marked)
        model["mask"] = visible(planes, kept)
        if args.weight is not None:
            return denoise_with_result(planes.pixels, weight_of(args, planes), **model)
        model.update(fidelity="l1", lam=holding_lam(planes.spatial_dims, planes.spacing))
        filled, result = denoise_with_result(planes.pixels, **model)
        return np.where(kept, planes.pixels, filled), result

    return inpaint


def _read_mask(args: argparse.Namespace) -> tuple[Any, Any]:
    """Return where to fill in, and the mask's place in space if it has one."""
    from torchpdhg.cli._images._side_files import as_grey, read_side_file

    picture, name = read_side_file(args.mask, "--mask", args), f"--mask {args.mask}"
    grey = as_grey(picture, name)
    marked = grey > grey.max() / 2  # A mask may be anti-aliased, or a JPEG.
    if marked.all():
        raise UsageError(f"{name} keeps nothing; it must be black where to keep")
    if not marked.any():
        warn(name, "it marks nothing; it must be white where to fill in")
    elif 1 < grey.max() < _MOST_LABELS and grey[~marked].any():
        warn(name, f"only its labels above {grey.max() / 2:g} are filled in; make it two-valued")
    return marked, picture.affine


def _kept(planes: "Planes", marked: Any) -> Any:
    import numpy as np

    if marked is None:
        if planes.mask is None:
            raise ValueError(
                "it has no NaN or no-data pixel to fill in; mark what is missing with --mask"
            )
        return planes.mask
    shape = planes.pixels.shape[:-1]
    if marked.shape != shape[max(len(shape) - marked.ndim, 0) :]:
        raise ValueError(f"the mask has shape {marked.shape}, but the image has {shape}; resize it")
    kept = np.broadcast_to(~marked[..., None], planes.pixels.shape)
    return kept if planes.mask is None else kept & planes.mask
