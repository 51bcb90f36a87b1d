"""Gives an image problem its weight, which is the user's or is chosen from the noise."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpdhg._images.observation import image_weight
from torchpdhg._images.problem import ImageProblem
from torchpdhg._layout import Layout
from torchpdhg._tensors import Parameter


def with_weight(
    assemble: Callable[[Tensor, Parameter], ImageProblem],
    weight: Any,
    layout: Layout,
    pixels: Tensor,
    data: Tensor,
) -> ImageProblem:
    """`assemble(data, radius)` builds the problem; `pixels` is the data as the user gave it."""

    def build(values: Tensor, weight: Any) -> ImageProblem:
        return assemble(values, image_weight(weight, "weight", layout, pixels, data))

    if not isinstance(weight, str):
        return build(data, weight)
    if weight != "auto":
        raise ValueError(f"weight must be a number, an array or 'auto', not {weight!r}")
    from torchpdhg._images.auto_weight import choose_weight

    chosen, noise = choose_weight(build, data)
    problem = build(data, chosen)
    problem.weight, problem.noise = chosen, noise
    return problem
