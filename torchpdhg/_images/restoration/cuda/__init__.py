"""The CUDA kernels that surround the tile kernel in a restoration."""
