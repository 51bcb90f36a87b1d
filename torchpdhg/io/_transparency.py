"""Between straight colours and those that are premultiplied by alpha."""

import numpy as np

from torchpdhg.io._decoded import Decoded


def opacity(alpha: np.ndarray) -> np.ndarray:
    """Alpha as floats from 0 to 1."""
    return alpha / np.float32(1 if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max)


def unpremultiply(colors: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    straight = colors / np.where(alpha > 0, opacity(alpha), np.float32(1))
    if colors.dtype.kind != "f":
        straight = np.rint(straight).clip(max=np.iinfo(colors.dtype).max)
    return straight.astype(colors.dtype)


def straightened(picture: Decoded) -> Decoded:
    """For a reader whose pixels are premultiplied by their last sample."""
    colors, alpha = np.split(picture.pixels, [-1], axis=-1)
    return picture.with_pixels(np.concatenate([unpremultiply(colors, alpha), alpha], axis=-1))
