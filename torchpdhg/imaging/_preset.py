"""Arguments of `denoise` that a layer or a transform keeps for later."""

from typing import Any

import torch

from torchpdhg._images.reading import Arguments, read_regularizer
from torchpdhg.imaging._denoise import denoise
from torchpdhg.regularizers import Regularizer

_TIED_TO_AN_IMAGE = ("mask", "channel_axis", "device", "backend", "progress")
_MODEL = {"regularizer", "regularizer_delta", "tgv_ratio"}


def check_preset(weight: Any, options: dict[str, Any]) -> None:
    """Try the arguments on one pixel, so that a mistake shows now and not in a worker."""
    pixel = torch.ones((1,) * 4, dtype=torch.float32, device="cpu")
    general = {name: value for name, value in options.items() if name not in _TIED_TO_AN_IMAGE}
    if isinstance(general.get("regularizer"), Regularizer):  # It may be made for one size.
        read_regularizer(Arguments(**{name: general.pop(name) for name in _MODEL & set(general)}))
    if getattr(general.get("lam"), "ndim", 0):
        general["lam"] = 1.0
    with torch.device("cpu"), torch.no_grad():
        denoise(pixel, weight, **general)


def describe(**arguments: Any) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())
