"""What a fit asks of a loss. Each loss is one file in this folder."""

from abc import ABC, abstractmethod
from typing import Any

from torchpdhg._regression.arrays import quotient, through_torch
from torchpdhg.functions import Function


class Loss(ABC):
    """A sum over the rows of convex, nonnegative terms, which include the sample weights.

    A subclass defines `function`, and sets the attributes that apply to it. The other methods
    follow from these; the built-in losses override them in NumPy, whose calls cost less.

    Attributes:
        slopes: The least and the greatest derivative of each term, which bound the dual variable.
            None if there are no bounds.
        curvature: A bound on the second derivative of each term. None if the loss is nonsmooth.
        quadratic: Whether `curvature` is the second derivative everywhere. It allows exact solves.
        kink: Where each term is zero, if it is linear on both sides with those `slopes`. It allows
            working sets of rows, whitening and exact solves.
    """

    slopes: Any = None
    curvature: Any = None
    quadratic: bool = False
    kink: Any = None

    @abstractmethod
    def function(self) -> Function:
        """Return the loss as an elementwise function, with terms, a prox and a conjugate."""

    def terms(self, prediction: Any) -> Any:
        return through_torch(self.function().terms, prediction)

    def derivative(self, prediction: Any) -> Any:
        """Return a subgradient."""
        return through_torch(self.function().gradient, prediction)

    def conjugate_terms(self, y: Any) -> Any:
        """Evaluate the conjugate at a y that lies within `slopes`, up to rounding."""
        inside = y if self.slopes is None else y.clip(*self.slopes)
        return through_torch(self.function().conjugate_terms, inside)

    def conjugate_prox(self, y: Any, step: Any) -> Any:
        return through_torch(self.function().conjugate_prox, y, step)

    def correction_weights(self, y: Any) -> Any:
        """Say in what proportion the rows take up a correction that makes y feasible."""
        # A relative change keeps each sign, which a loss with a slope of zero demands.
        return self.curvature if self.quadratic else abs(y)

    def dual_excess(self, y: Any) -> Any:
        """Return by what factor each y lies beyond its `slopes`, and one where it does not."""
        size, allowed = abs(y), abs(y.clip(*self.slopes))
        return 1 + quotient(size - allowed, allowed)
