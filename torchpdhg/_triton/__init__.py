"""Kernels for CUDA, written as Python functions that are traced into Triton's language.

As in `_llvm`, a kernel runs once, on symbols, so Python's own `if`, `for`, lists and functions are
gone from its code. What must happen at run time is written with `span`, `when` and `Variable`. An
expression that occurs twice is computed once, and one that reaches no store is dropped.
"""
