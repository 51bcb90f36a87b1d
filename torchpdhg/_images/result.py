"""What the image doors report beside the solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.solving import solve_precisely
from torchpdhg._solver.result import Result, Status


@dataclass(frozen=True, kw_only=True)
class ImageResult(Result):
    """A `Result`, and what was found out about the image.

    Attributes:
        weight: The weight that "auto" chose for each sample, or None.
        noise: The standard deviation of the noise that it was chosen for, or None.
        impulses: True at the pixels that the impulse mode filled, shaped like the image, or None.

    Example:
        >>> from torchpdhg.imaging import denoise_with_result
        >>> noise = 0.1 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> denoised, result = denoise_with_result(0.5 + noise, "auto", fidelity="l2")
        >>> round(float(result.noise), 1), bool(result.converged)
        (0.1, True)
    """

    weight: Tensor | None = None
    noise: Tensor | None = None
    impulses: Tensor | None = field(default=None, repr=False)


def solve_weighted(
    build: Callable[..., ImageProblem], weight: Any, dtype: torch.dtype | None, options: Any
) -> tuple[Problem, ImageResult]:
    """Solve `build(weight, dtype=...)`. A change of precision keeps the weight that was chosen."""
    chosen: dict[str, Any] = {}

    def build_in(dtype: torch.dtype | None) -> ImageProblem:
        problem = build(chosen.get("weight", weight), dtype=dtype)
        if problem.weight is not None:
            chosen.update(weight=problem.weight, noise=problem.noise)
        return problem

    problem, result = solve_precisely(build_in, dtype, **options)
    if result.status == Status.DIVERGED:  # The picture would be NaN.
        raise ValueError(result.message)
    reports: dict[str, Any] = {name: torch.tensor(values) for name, values in chosen.items()}
    return problem, ImageResult(**vars(result), **reports)
