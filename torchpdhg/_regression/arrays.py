"""Arithmetic on a design's vectors: NumPy arrays on the CPU, and tensors on other devices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import computable


def where(condition: Any, first: Any, second: Any) -> Any:
    return (torch if isinstance(condition, Tensor) else np).where(condition, first, second)


def quotient(size: Any, limit: Any) -> Any:
    """Return size/limit where the size is positive, and zero elsewhere."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return where(size > 0, size / limit, 0.0)


def through_torch(method: Callable[..., Tensor], *values: Any) -> Any:
    """Call a method of a `Function`, which takes tensors, on a design's vectors."""
    tensors = (torch.from_numpy(v) if isinstance(v, np.ndarray) else v for v in values)
    return computable(method(*tensors))
