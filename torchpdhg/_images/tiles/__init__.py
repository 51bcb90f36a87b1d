"""The one CUDA kernel, which applies the formulas of `kernels` to an image, tile by tile."""
