"""What the tracers of CPU kernels (`_llvm`) and of CUDA kernels (`_triton`) have in common.

A formula that is written with these symbols alone becomes code for either.
"""
