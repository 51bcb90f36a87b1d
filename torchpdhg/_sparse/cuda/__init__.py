"""The Triton kernels for a `Matrix` between elementwise functions."""
