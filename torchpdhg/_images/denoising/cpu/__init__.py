"""The fused CPU kernels of total-variation denoising."""
