"""Transforms for torchvision's v2 pipelines."""

from torchpdhg.transforms._denoise import TVDenoise

__all__ = ["TVDenoise"]
