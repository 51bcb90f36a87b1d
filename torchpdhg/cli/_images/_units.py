"""Warning of a default weight that does not suit an image's units."""

import argparse

import numpy as np

from torchpdhg.cli._images._planes import white_of

_SUITED_SPANS = (0.02, 20)  # Beyond these, a weight of 0.1 flattens the image or does nothing.
_LEAST_SHARE = 0.1  # of uint16, which holds many a scan of 12 bits


def takes_default_weight(dtype: np.dtype, args: argparse.Namespace) -> bool:
    """Whether a weight that is meant for the whole range meets pixels that need not fill it."""
    is_default = args.weight is None and "lam" in args and args.lam is None
    return is_default and args.fidelity == "l2" and dtype.name != "uint8"


def weight_warnings(span: float, dtype: np.dtype) -> list[str]:
    if (white := white_of(dtype)) > 1:
        is_suited, remedy = span >= _LEAST_SHARE * white, f"a weight in which {white} counts as 1"
    else:
        is_suited = dtype.kind == "f" and _SUITED_SPANS[0] <= span <= _SUITED_SPANS[1]
        remedy = "a weight in their units"
    if span == 0 or is_suited:
        return []
    return [
        f"the default weight of l2 suits values from 0 to {white}, and these span {span:.4g}; "
        f"use --weight auto, or give {remedy}"
    ]
