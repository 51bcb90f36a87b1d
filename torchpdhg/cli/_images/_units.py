"""Warning of a default weight that does not suit an image's units."""

import argparse

import numpy as np

from torchpdhg.cli._images._planes import white_of

_SUITED_SPANS = (0.02, 20)  # Beyond these, a weight of 0.1 flattens the image or does nothing.


def takes_default_weight(dtype: np.dtype, args: argparse.Namespace) -> bool:
    """Whether a weight that is meant for [0, 1] is used on pixels that need not lie there."""
    is_default = args.weight is None and "lam" in args and args.lam is None
    return is_default and args.fidelity == "l2" and white_of(dtype) == 1


def weight_warnings(span: float, dtype: np.dtype) -> list[str]:
    if span == 0 or (dtype.kind == "f" and _SUITED_SPANS[0] <= span <= _SUITED_SPANS[1]):
        return []
    return [
        f"the default weight of l2 suits values from 0 to 1, and these span {span:.4g}; "
        "use --weight auto, or give a weight in their units"
    ]
