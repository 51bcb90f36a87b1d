"""Linear programming with SciPy's interface."""

from torchpdhg.lp._linprog import linprog

__all__ = ["linprog"]
