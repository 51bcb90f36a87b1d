"""An estimator's parameters as JSON, with their arrays beside it.

What JSON has no type for becomes an object whose one key names the type.
"""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from sklearn import model_selection

from torchpdhg._regression import host_matrix


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return a value in JSON's types, and add its arrays to `arrays`."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, torch.device):
        return str(value)
    if isinstance(value, list):
        return [encode(entry, arrays) for entry in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value), arrays)}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, dict):
        return {"dict": encode(list(map(list, value.items())), arrays)}
    if isinstance(value, np.random.RandomState):
        return {"random_state": encode(value.get_state(), arrays)}
    if hasattr(value, "__array__"):
        array = np.asarray(host_matrix(value) if isinstance(value, torch.Tensor) else value)
        if array.dtype.hasobject:  # NumPy would pickle it.
            return {"objects": encode(array.tolist(), arrays)}
        arrays[name := f"parameter_{len(arrays)}"] = array
        return {"array": name}
    if type(value) is _splitter(type(value).__name__):
        # A repeated splitter keeps the arguments of the one that it repeats apart.
        held = getattr(value, "cvargs", {}) | vars(value)
        given = {name: held[name] for name in inspect.signature(type(value)).parameters}
        return {"splitter": [type(value).__name__, encode(given, arrays)]}
    raise TypeError(f"a model file cannot hold a {type(value).__name__}")


def decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Undo `encode`."""
    if isinstance(value, list):
        return [decode(entry, arrays) for entry in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    builders: dict[str, Any] = {
        "float": float,
        "tuple": tuple,
        "range": lambda ends: range(*ends),
        "dict": dict,
        "random_state": _random_state,
        "objects": lambda entries: np.array(entries, object),
        "array": arrays.__getitem__,
        "splitter": lambda call: _splitter(call[0])(**call[1]),
    }
    return builders[kind](decode(content, arrays))


def _splitter(name: str) -> Any:
    """Return scikit-learn's splitter class of that name, or None: a file can call nothing else."""
    kind = vars(model_selection).get(name)
    return kind if isinstance(kind, type) and hasattr(kind, "get_n_splits") else None


def _random_state(state: Any) -> np.random.RandomState:
    generator = np.random.RandomState(0)
    generator.set_state(state)
    return generator
