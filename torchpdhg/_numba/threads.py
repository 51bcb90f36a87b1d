"""The threads of the kernels, which are those of all whole-array work."""

from torchpdhg._threads import run_together

__all__ = ["run_together"]
