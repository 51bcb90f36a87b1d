"""Arguments as an op takes them: one JSON text, and a list of the tensors that it refers to."""

import hashlib
import json
import sys
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from torchpdhg._parameters import Part, is_live, members_of, rebuilt, tensors_in


def encode(value: Any, held: list[Tensor]) -> Any:
    """Describe a value in lists and dictionaries, and append its tensors to `held`."""
    if isinstance(value, Tensor):
        held.append(value)
        return {"tensor": len(held) - 1}
    if isinstance(value, Part):
        members = [[name, encode(member, held)] for name, member in members_of(value).items()]
        return {"class": [type(value).__module__, type(value).__name__], "members": members}
    if isinstance(value, tuple | list):
        return [encode(entry, held) for entry in value]
    # As text, a number is a constant to the compiler, with a guard on its value.
    return guard_scalar(value) if isinstance(value, int | float) else value


@torch.compiler.assume_constant_result
def as_json(**options: Any) -> str:
    return json.dumps(options, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def decode(value: Any, held: list[Tensor]) -> Any:
    if isinstance(value, list):
        return tuple(decode(entry, held) for entry in value)
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return held[value["tensor"]]
    module, name = value["class"]
    kind = getattr(sys.modules.get(module), name, None)
    if not (module.startswith("torchpdhg.") and isinstance(kind, type) and issubclass(kind, Part)):
        raise ValueError(f"{module}.{name} is not part of this release; export the model again")
    return rebuilt(kind, {key: decode(member, held) for key, member in value["members"]})


def decode_operator(value: Any, held: list[Tensor]) -> Any:
    """As `decode`, but return the same operator as before if it has the same values.

    It then still knows its norm, and whatever else it has worked out.
    """
    operator = decode(value, held)
    tensors = tensors_in(operator)
    if any(map(is_live, tensors)):
        return operator
    contents = [(t.dtype, t.shape, hashlib.sha256(t.numpy().tobytes()).digest()) for t in tensors]
    return _remembered((json.dumps(value), *contents)).setdefault("operator", operator)


@lru_cache(maxsize=4)
def _remembered(key: tuple[Any, ...]) -> dict[str, Any]:
    return {}
