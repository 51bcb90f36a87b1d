"""PIL images as arrays of their colour planes. Transparency is carried over untouched."""

import sys
from typing import Any

import numpy as np


def is_pil(image: Any) -> bool:
    module = sys.modules.get("PIL.Image")
    return module is not None and isinstance(image, module.Image)


def colour_planes(image: Any) -> np.ndarray:
    """Return (H, W) or (H, W, C) without alpha; a palette is looked up."""
    image = _without_palette(image)
    planes = np.asarray(image)
    if image.mode == "1":
        return planes.view(np.uint8) != 0  # Pillow stores True as 255.
    return planes[..., :-1] if _has_alpha(image) else planes


def with_colour_planes(image: Any, planes: np.ndarray) -> Any:
    """Return a new image like `image` with other colour planes, of any size."""
    from PIL import Image

    image = _without_palette(image)
    size = planes.shape[1], planes.shape[0]
    if _has_alpha(image):
        alpha = Image.fromarray(np.asarray(image)[..., -1]).resize(size)
        planes = np.dstack([planes, np.asarray(alpha)])
    if image.mode == "1":
        result = Image.fromarray(planes)
    else:
        result = Image.frombytes(image.mode, size, planes.tobytes())
    result.info = dict(image.info)
    return result


def _without_palette(image: Any) -> Any:
    if image.mode not in ("P", "PA"):
        return image
    return image.convert("RGBA" if image.has_transparency_data else "RGB")


def _has_alpha(image: Any) -> bool:
    return image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX")
