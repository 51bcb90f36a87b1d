"""Builders that turn a task's data into a `Problem`."""

from torchpdhg.problems._denoising import denoising

__all__ = ["denoising"]
