"""What a fit asks of a loss. Each loss is one file in this folder."""

from typing import Any

from torchpdhg._regression.arrays import quotient, through_torch
from torchpdhg.functions import Function

# A quadratic model has at least this share of its slope as curvature. Without it, a row that is far
# on the wrong side would have its target at infinity.
LEAST_CURVATURE = 1e-6
TINY = 1e-300  # It keeps 0/0 and 0·log 0 at zero.


class Loss:
    """A sum over the rows of convex, nonnegative terms, which include the sample weights.

    A subclass defines `function`, and sets the attributes that apply to it. The other methods
    follow from these; the built-in losses override them in NumPy, whose calls cost less. A smooth
    loss without a cheap prox defines those methods and `quadratic_model`, and no `function`.

    Attributes:
        slopes: The least and the greatest derivative of each term, which bound the dual variable.
            None if there are no bounds.
        curvature: A bound on the second derivative of each term. None if the loss is nonsmooth.
        quadratic: Whether `curvature` is the second derivative everywhere. It allows exact solves.
        kink: Where each term is zero, if it is linear on both sides with those `slopes`. It allows
            working sets of rows, whitening and exact solves.
        offset: What the loss adds to every prediction. It belongs to the intercept, and makes x = 0
            the best constant model.
    """

    slopes: Any = None
    curvature: Any = None
    quadratic: bool = False
    kink: Any = None
    offset: Any = 0.0

    def function(self) -> Function:
        """Return the loss as an elementwise function, with terms, a prox and a conjugate."""
        raise TypeError(f"{type(self).__name__} is minimised through its quadratic models")

    def quadratic_model(self, prediction: Any, damping: float = 0.0) -> "Loss | None":
        """Offer a loss with the same first and second derivatives there, for Newton's method.

        Its second derivatives are raised to about the share `damping` of `curvature`, if lower.
        """
        return None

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

    def weighted(self, weights: Any, change: Any) -> Any:
        """Turn a change of the predictions into one of y, as a Hessian with that diagonal would."""
        return weights * change

    def dual_excess(self, y: Any) -> Any:
        """Return by what factor each y lies beyond its `slopes`, and one where it does not."""
        size, allowed = abs(y), abs(y.clip(*self.slopes))
        return 1 + quotient(size - allowed, allowed)
