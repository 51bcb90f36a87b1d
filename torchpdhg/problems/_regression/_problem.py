"""The problem that the builders of linear models return."""

from functools import partial
from typing import Any

from torch import Tensor

from torchpdhg._saddle.problem import Problem
from torchpdhg._tensors import computable, copy
from torchpdhg.problems._regression._model import Model
from torchpdhg.problems._regression._structure import RegressionStructure


class Regression(Problem):
    """min Σ loss(Xw + b) + penalty(w).

    Without an intercept x is w. With one, x has a last entry from which `split` works out b.
    """

    def __init__(self, model: Model, offset: float = 0.0) -> None:
        design, loss, penalty = model
        super().__init__(
            penalty.function(),
            loss.function(),
            design.operator,
            dtype=design.dtype,
            device=design.device,
        )
        self.model = model
        self._offset = offset  # It has been taken from the targets, and belongs to the intercept.
        self._structure = partial(RegressionStructure, model=self.model)

    def split(self, x: Tensor) -> tuple[Tensor, float]:
        """Return the coefficients w and the intercept b that a solution stands for."""
        design = self.model.design
        if not design.intercept:
            return copy(x), 0.0
        w = copy(x[:-1])
        return w, self._offset + float(x[-1]) - float((design.means * computable(w)).sum())

    def join(self, coefficients: Any, intercept: float = 0.0) -> Tensor:
        """Undo `split`, to give `solve` its `x0`."""
        design = self.model.design
        w = coefficients if isinstance(coefficients, Tensor) else design.vector(coefficients)
        w = computable(design.tensor(w).to(design.dtype))
        x = design.spreads * 0
        x[: len(design.means)] = w
        if design.intercept:
            x[-1] = intercept - self._offset + float((design.means * w).sum())
        return design.tensor(x)
