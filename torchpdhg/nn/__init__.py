"""Differentiable layers."""

from torchpdhg.nn._denoise import TVDenoise
from torchpdhg.nn._restore import TVRestore

__all__ = ["TVDenoise", "TVRestore"]
