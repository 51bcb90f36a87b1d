"""The public builders of linear and quadratic programs."""

from dataclasses import replace
from typing import Any

import torch

from torchpdhg._programs.inputs import device_of, read_matrix, read_program
from torchpdhg._programs.program import Program


def linear_program(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    *,
    device: torch.device | str | None = None,
) -> Program:
    """Build min cᵀx subject to A_ub·x ≤ b_ub, A_eq·x = b_eq and lower ≤ x ≤ upper.

    Each argument may be a list, a NumPy array or a tensor, and the matrices may be sparse. The
    program is solved in float64. Its y has the multipliers of A_ub, which are not negative, and
    then those of A_eq.

    Args:
        c: The costs, of shape (n,).
        A_ub: The inequalities' matrix, (m, n).
        b_ub: Their right-hand sides, (m,).
        A_eq: The equations' matrix, (k, n).
        b_eq: Their right-hand sides, (k,).
        bounds: One (lower, upper) pair for all variables, a pair for each, or SciPy's `Bounds`.
            None in a pair is no bound. By default x ≥ 0.
        device: Where to solve; by default where the tensors are.

    Returns:
        A `Problem`. `solve` stops it on the KKT error, and recognises if it has no solution.

    Example:
        >>> from torchpdhg import solve
        >>> result = solve(linear_program([-1, -2], [[1, 1]], [4], bounds=(0, 3)), tol=1e-8)
        >>> result.x.round(decimals=4), round(float(result.objective), 4)
        (tensor([1., 3.], dtype=torch.float64), -7.0)
    """
    arguments = c, A_ub, b_ub, A_eq, b_eq, bounds
    return Program(read_program(*arguments), device_of(device, *arguments))


def quadratic_program(
    Q: Any,
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    *,
    device: torch.device | str | None = None,
) -> Program:
    """Build min ½xᵀQx + cᵀx under the constraints of `linear_program`, x ≥ 0 by default.

    Q is an (n, n) symmetric positive semidefinite matrix, dense or sparse. It becomes f2. The
    other arguments and the result are those of `linear_program`.

    Example:
        >>> from torchpdhg import solve
        >>> nearest = quadratic_program(torch.eye(2), [-1.0, -0.5], A_eq=[[1, 1]], b_eq=[1])
        >>> solve(nearest, tol=1e-8).x.round(decimals=4)
        tensor([0.7500, 0.2500], dtype=torch.float64)
    """
    arguments = c, A_ub, b_ub, A_eq, b_eq, bounds
    model = read_program(*arguments)
    size = len(model.c)
    matrix = read_matrix(Q, "Q", size)
    if matrix.shape[0] != size:
        raise ValueError(f"Q must have shape {(size, size)}, but has {matrix.shape}")
    model = replace(model, Q=matrix if matrix.nnz else None)
    return Program(model, device_of(device, Q, *arguments))
