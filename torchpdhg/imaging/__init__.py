"""Denoising and restoration: a tensor, array or PIL image goes in, and one like it comes out."""

from torchpdhg.imaging._denoise import denoise, denoise_with_result
from torchpdhg.imaging._restore import restore, restore_with_result
from torchpdhg.imaging._result import ImageResult

__all__ = ["ImageResult", "denoise", "denoise_with_result", "restore", "restore_with_result"]
