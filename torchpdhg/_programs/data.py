"""The data of a program, on the host."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_INFINITE = 1e20  # Solvers and their files write "no bound" as this or more.


class InconsistentBoundsError(ValueError):
    """No number lies between the two bounds of a variable or a row."""


@dataclass(frozen=True, kw_only=True)
class ProgramData:
    """min ½xᵀQx + cᵀx + constant, with row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper.

    The matrices are SciPy's CSR arrays, and everything is in float64. With `maximize`, this is the
    negative of the user's objective.
    """

    c: np.ndarray
    A: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    Q: Any = None
    constant: float = 0.0
    maximize: bool = False
    row_names: Sequence[str] = ()
    column_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        _check_bounds("variable", self.column_names, self.lower, self.upper)
        _check_bounds("row", self.row_names, self.row_lower, self.row_upper)

    @property
    def has_objective(self) -> bool:
        return self.Q is not None or bool(self.c.any())


def with_infinities(bounds: np.ndarray) -> np.ndarray:
    return np.where(np.abs(bounds) >= _INFINITE, np.copysign(np.inf, bounds), bounds)


def _check_bounds(kind: str, names: Sequence[str], lower: np.ndarray, upper: np.ndarray) -> None:
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        index = int(empty.argmax())
        raise InconsistentBoundsError(
            f"the bounds of {kind} {repr(names[index]) if names else index} are inconsistent: no "
            f"number lies between its lower bound {lower[index]} and its upper bound "
            f"{upper[index]}; correct one of them"
        )
