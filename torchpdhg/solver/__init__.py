"""The one loop: steps, restarts, stopping and the result."""

from torchpdhg.solver._result import History, Result, Status
from torchpdhg.solver._solve import solve

__all__ = ["History", "Result", "Status", "solve"]
