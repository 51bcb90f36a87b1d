"""The fused CPU kernels of restoration."""
