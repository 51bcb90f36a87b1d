"""Fused kernels for CUDA, written in Triton."""
