"""Arithmetic for both the host and a device.

A task's vectors are NumPy arrays, and its numbers floats. The checks of a solve on a device run the
same formulas on tensors, in which a number stays a tensor, so that the host need not wait for it.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpdhg._parameters import map_tensors
from torchpdhg._tensors import as_tensor, computable, library_of, to_device, to_host, widest_dtype

T = TypeVar("T")


def where(condition: Any, first: Any, second: Any) -> Any:
    if condition is True or condition is False:
        return first if condition else second
    return library_of(condition).where(condition, first, second)


def surely(condition: Any) -> bool:
    """Say whether a shortcut is known to apply. A device is not asked, and goes the long way."""
    return condition is True or condition is np.True_


def larger(first: Any, second: Any) -> Any:
    if type(first) is type(second) is float:
        return max(first, second)
    return where(second > first, second, first)


def root(number: Any) -> Any:
    return number.sqrt() if isinstance(number, Tensor) else math.sqrt(number)


def quotient(size: Any, limit: Any) -> Any:
    """Return size/limit where the size is positive, and zero elsewhere."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return where(size > 0, size / limit, 0.0)


def through_torch(method: Callable[..., Tensor], *values: Any) -> Any:
    """Call a method of a `Function`, which takes tensors, on a design's vectors."""
    tensors = (torch.from_numpy(v) if isinstance(v, np.ndarray) else v for v in values)
    return computable(method(*tensors))


def host_vector(vector: Any) -> np.ndarray:
    values = computable(vector) if isinstance(vector, Tensor) else vector
    return to_host(values).astype(float, copy=False)


def on_device(owner: T, device: torch.device) -> T:
    """Return a copy of an object whose arrays and tensors are on a device. The CPU needs none."""
    if device.type == "cpu":
        return owner

    def moved(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(moved, value))
        if not isinstance(value, np.ndarray | Tensor):
            return map_tensors(value, moved)
        is_real = as_tensor(value).is_floating_point()
        return to_device(value, device, widest_dtype(device) if is_real else None)

    twin = copy.copy(owner)
    vars(twin).update({name: moved(value) for name, value in vars(owner).items()})
    return twin


def smallest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the smallest values, in order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, count)[:count])
