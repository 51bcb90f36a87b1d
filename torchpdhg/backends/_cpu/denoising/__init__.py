"""The fused CPU kernels of total-variation denoising."""

from torchpdhg.backends._cpu.denoising.backend import FusedDenoising as accelerate

__all__ = ["accelerate"]
