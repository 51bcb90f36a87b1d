"""What a fit asks of a penalty. Each penalty is one file in this folder."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from torchpdhg._regression.arrays import through_torch, where
from torchpdhg.functions import Function


class Penalty(ABC):
    """A convex function of x that is least, and zero, at zero. It leaves an intercept alone.

    A subclass defines `function` and sets `threshold`. The other methods follow from these, and may
    be overridden for speed. Their v stands for −Aᵀy, which is a subgradient at the solution.

    Attributes:
        threshold: For each column, the largest v that leaves it at zero if the other v are zero.
        curvature: How strongly convex the penalty is in each column.
        constrained: Which columns may not be negative.
        piecewise_quadratic: Whether it is just Σ threshold·|x| + ½·curvature·x². That allows exact
            solves and, without curvature, working sets of rows and whitening.
    """

    threshold: Any
    curvature: Any = 0.0
    constrained: Any = np.False_
    piecewise_quadratic: bool = False

    @property
    def is_free(self) -> Any:
        """Which columns nothing holds at zero."""
        return (self.threshold == 0) & ~self.constrained

    @property
    def is_l1(self) -> bool:
        return self.piecewise_quadratic and not np.any(self.curvature)

    @abstractmethod
    def function(self) -> Function:
        """Return the penalty as a function with terms, a prox, a conjugate and its dual excess."""

    def scaled(self, factor: float) -> "Penalty":
        """Return a multiple. The default holds if `threshold` and `curvature` are its weights."""
        twin = copy.copy(self)
        twin.threshold, twin.curvature = factor * self.threshold, factor * self.curvature
        return twin

    def restricted(self, columns: np.ndarray) -> "Penalty | None":
        """Offer the penalty of some columns when the rest are zero. It allows working sets."""
        return None

    @property
    def has_derivatives(self) -> bool:
        return type(self).derivatives is not Penalty.derivatives

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian, which need be right only where x is not zero."""
        raise TypeError(f"{type(self).__name__} does not define its derivatives")

    def pooled(self, squared_norms: Any) -> Any:
        """Give one value to the columns that the prox couples, so that they share their step."""
        if self.function().elementwise:
            return squared_norms
        return 0 * squared_norms + squared_norms.max()

    def terms(self, x: Any) -> Any:
        return through_torch(self.function().terms, x)

    def prox(self, x: Any, step: Any) -> Any:
        return through_torch(self.function().prox, x, step)

    def conjugate_terms(self, v: Any) -> Any:
        """Evaluate the conjugate at a v whose `dual_excess` is at most one, up to rounding."""
        return through_torch(self.function().conjugate_terms, v)

    def dual_excess(self, v: Any) -> Any:
        """Return by what factor each column's v lies outside the domain of the conjugate."""
        return through_torch(self.function().dual_excess, v)

    def dual_norm(self, v: Any) -> Any:
        """Return by what factor each column's v exceeds what leaves it at zero.

        The default holds for a norm. A penalty with curvature overrides it.
        """
        return self.dual_excess(v)

    def violation(self, v: Any) -> Any:
        """Return the part of v that is no subgradient at zero. The default holds for a norm."""
        return self.prox(v, 1.0)

    def margin(self, v: Any) -> Any:
        """Return how far each column's v is from making it enter; if negative, how far beyond."""
        return self.threshold * (1 - where(self.threshold > 0, self.dual_norm(v), 0.0))
