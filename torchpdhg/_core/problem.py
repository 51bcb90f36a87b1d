"""The one form that every problem takes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg._core.state import Batch
from torchpdhg._tensors import Shape, as_parameter, as_real_tensor, as_shape, copy, placement
from torchpdhg.functions import Function, SeparableSum, Zero
from torchpdhg.operators import LinearOperator, Matrix, Stack


class Problem:
    """min_x f(x) + f2(x) + (g □ g2)(Ax), where (g □ g2)(v) = min_u g(u) + g2(v − u).

    Its Lagrangian is L(x, y) = f(x) + f2(x) + ⟨Ax, y⟩ − g*(y) − g2*(y). x has the shape
    `batch_shape + A.in_shape`, and y has the shape `batch_shape + A.out_shape`.

    Args:
        f: A function with a prox, or None for zero.
        g: A function with a prox. Lists of functions and operators mean Σ gᵢ(Aᵢx).
        A: A `LinearOperator`, or a dense or sparse matrix.
        f2: A smooth function, used through its gradient.
        g2: A strongly convex function, used through the gradient of its conjugate.
        batch_shape: Leading axes of independent problems, each with its own steps and stop.
        dtype: float32 or float64. By default the widest among the parts' tensors.
        device: By default that of the parts' tensors.

    Attributes:
        f, g, A, f2, g2: The parts. Lists have become a `SeparableSum` and a `Stack`, and a matrix
            a `Matrix`.
        batch_shape, dtype, device: As given, or as found.

    Example:
        >>> from torchpdhg.functions import L1, SquaredL2
        >>> lasso = Problem(L1(0.5), SquaredL2(offset=torch.ones(3)), torch.eye(3))
        >>> lasso.primal_shape, lasso.dtype
        ((3,), torch.float32)
    """

    def __init__(
        self,
        f: Function | None,
        g: Function | Sequence[Function],
        A: Any,
        *,
        f2: Function | None = None,
        g2: Function | None = None,
        batch_shape: int | Sequence[int] = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.f = Zero() if f is None else f
        self.g, self.A = _coupling(g, A)
        self.f2, self.g2 = f2, g2
        self.batch_shape = as_shape(batch_shape)
        if 0 in self.batch_shape:
            raise ValueError(f"the batch is empty: its shape is {self.batch_shape}")
        self._check_functions()
        self.dtype, self.device = self._place(dtype, device)

        # These three are for the whole package, and their underscores only keep users away.
        self._batch = Batch(self.batch_shape)
        # A builder may solve parts of one sample separately; `Result` adds them up to this shape.
        self._sample_shape = self.batch_shape
        # A builder that knows more than the parts tell sets this: problem ↦ its `Structure`.
        self._structure: Callable[[Any], Any] | None = None

    @property
    def primal_shape(self) -> Shape:
        """The shape of x."""
        return self.batch_shape + self.A.in_shape

    @property
    def dual_shape(self) -> Shape:
        """The shape of y, and of Ax."""
        return self.batch_shape + self.A.out_shape

    @property
    def _state_bytes(self) -> int:
        """Those of one x and one y."""
        return (math.prod(self.primal_shape) + math.prod(self.dual_shape)) * self.dtype.itemsize

    def __repr__(self) -> str:
        terms = ", ".join(f"{name}={type(h).__name__}" for name, h in self._functions().items())
        return f"<Problem {terms}, A={self.A!r}, batch_shape={self.batch_shape}, {self.dtype}>"

    def _functions(self) -> dict[str, Function]:
        named = {"f": self.f, "g": self.g, "f2": self.f2, "g2": self.g2}
        return {name: function for name, function in named.items() if function is not None}

    def _check_functions(self) -> None:
        for name, function in self._functions().items():
            if not isinstance(function, Function):
                raise TypeError(
                    f"{name} must be a torchpdhg function, not a {type(function).__name__}; "
                    "wrap callables in functions.Custom"
                )
            function.check_shape(self.primal_shape if name[0] == "f" else self.dual_shape)
        if self.f2 is not None and self.f2.lipschitz == math.inf:
            raise ValueError("f2 must be smooth, with a finite `lipschitz`; else pass it as f or g")
        if self.g2 is not None and not (self.g2.strong_convexity > 0 and self.g2.has_conjugate):
            raise ValueError("g2 must be strongly convex and have a conjugate, like SquaredL2")

    def _place(
        self, dtype: torch.dtype | None, device: torch.device | str | None
    ) -> tuple[torch.dtype, torch.device]:
        tensors = self.A.tensors() + [t for h in self._functions().values() for t in h.tensors()]
        if device is not None:
            tensors.append(torch.empty(0, dtype=torch.bool, device=device))
        found_dtype, found_device = placement(tensors)
        dtype = (
            dtype or found_dtype or torch.promote_types(torch.get_default_dtype(), torch.float32)
        )
        if dtype not in (torch.float32, torch.float64):
            raise TypeError(f"a problem is solved in float32 or float64, not in {dtype}")
        return dtype, found_device or torch.device("cpu")


def as_variable(problem: Problem, values: Any, name: str, shape: Shape) -> Tensor:
    """Check a user's primal or dual variable, and return a copy fit for the problem."""
    variable = as_real_tensor(values, name)
    if isinstance(values, Tensor) and variable.device != problem.device:
        raise ValueError(f"{name} is on {variable.device}, but the problem is on {problem.device}")
    if variable.shape != shape:
        raise ValueError(f"{name} has shape {tuple(variable.shape)}, but the problem's is {shape}")
    as_parameter(variable, name)
    return copy(variable, problem.dtype).to(problem.device)


def _coupling(g: Function | Sequence[Function], A: Any) -> tuple[Function, LinearOperator]:
    if not isinstance(g, list | tuple):
        return cast(Function, g), _as_operator(A)
    if not isinstance(A, list | tuple | Stack):
        raise TypeError("with a list of functions as g, A must be a list of as many operators")
    stack = A if isinstance(A, Stack) else Stack([_as_operator(block) for block in A])
    return SeparableSum(g, stack.block_shapes), stack


def _as_operator(A: Any) -> LinearOperator:
    if callable(A) and not isinstance(A, LinearOperator):
        raise TypeError("A is a plain callable; wrap it as operators.Custom(A, in_shape)")
    return A if isinstance(A, LinearOperator) else Matrix(A)
