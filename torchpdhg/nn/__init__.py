"""Differentiable layers."""

from torchpdhg.nn._denoise import TVDenoise

__all__ = ["TVDenoise"]
