"""Remove noise from image files by minimising fidelity(x) + weight * TV(x), to a proven gap."""

import argparse
from typing import TYPE_CHECKING, Any

from torchpdhg.cli._arguments import positive
from torchpdhg.cli._console import UsageError, note
from torchpdhg.cli._images import add_image_arguments, add_model_arguments, model_of, run_on_images
from torchpdhg.cli._images._large import add_large_arguments
from torchpdhg.cli._images._model import weight_of

if TYPE_CHECKING:
    from torchpdhg.cli._images._planes import Operation, Planes

SUMMARY = "remove noise from image files"

_PHOTO = dict(fidelity="l2", color="opponent")
_FEW = 0.01  # of the pixels


class _Default(str):
    """The value of a flag that was not given."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--photo",
        action="store_true",
        help="for a noisy photograph: short for --fidelity l2 --color opponent --weight auto",
    )
    strength = add_model_arguments(
        parser, fidelity="l1", weight=None, weight_default="0.1 for l2, 0.2 for poisson"
    )
    strength.add_argument(
        "--lam",
        type=positive,
        help="minimise LAM * fidelity(x) + TV(x) instead (default for l1 and huber: 1.9)",
    )
    parser.add_argument_group("impulses").add_argument(
        "--impulse",
        action="store_true",
        help="find salt and pepper and hot pixels, and fill them in; the other pixels stay as "
        "they are, unless --weight or --lam is given",
    )
    add_image_arguments(parser, tag="denoised")
    add_large_arguments(parser)
    parser.set_defaults(**{name: _Default(parser.get_default(name)) for name in _PHOTO})


def run(args: argparse.Namespace) -> int:
    unset = [name for name in _PHOTO if isinstance(getattr(args, name), _Default)]
    has_weight = args.weight is not None or args.lam is not None
    args.suggests_photo = len(unset) == len(_PHOTO) and not (
        has_weight or args.photo or args.impulse
    )
    vars(args).update(
        {name: _PHOTO[name] if args.photo else str(vars(args)[name]) for name in unset}
    )
    if args.photo and not has_weight:
        args.weight = "auto"
    if args.impulse and args.weight is None and args.lam is None and args.fidelity != "l1":
        raise UsageError(
            f"--fidelity {args.fidelity} needs a --weight; without one only impulses move"
        )
    return run_on_images(args, _prepare)


def _prepare(args: argparse.Namespace, options: dict[str, Any]) -> "Operation":
    from torchpdhg.cli._images._photograph import is_photograph_without_impulses
    from torchpdhg.imaging import denoise_with_result

    def denoise(planes: "Planes") -> Any:
        if args.suggests_photo and not args.quiet and is_photograph_without_impulses(planes.pixels):
            args.suggests_photo = False  # Once is enough for a folder.
            note("the defaults remove specks and impulses; for a camera's noise, add --photo", args)
        model = model_of(args, planes) | options
        if args.photo and planes.pixels.shape[-1] != 3:  # such as CMYK
            model["color"] = "rgb"
        elif args.photo and (mask := planes.mask) is not None:
            # The rule for photographs takes whole pixels, so a few that lack a channel lose all.
            whole = mask.all(-1, keepdims=True)
            model["mask"] = whole if whole.mean() > mask.mean() - _FEW else mask
        weight = weight_of(args, planes)
        return denoise_with_result(
            planes.pixels, weight, lam=args.lam, impulse=args.impulse, **model
        )

    return denoise
