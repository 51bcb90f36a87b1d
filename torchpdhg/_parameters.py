"""The tensors that operators, functions and regularisers hold: finding them, and replacing them."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual


class Part:
    """A part of a model. Its attributes state it whole, apart from those that are cached."""

    # Whether it refers to a user's tensor, which may change or wait for a gradient. Otherwise it
    # has a checked copy, and may keep what it works out from that.
    _is_live = False

    def _settle(self) -> None:
        """Check the tensors that the attributes have just been given, and set `_is_live`."""


def is_followed(*values: Any) -> bool:
    """Whether autograd records what is done with any of the values."""
    wanted = any(isinstance(value, Tensor) and value.requires_grad for value in values)
    return wanted and torch.is_grad_enabled()


def has_values(tensor: Tensor) -> bool:
    """Whether its numbers can be read. Those of a tracer or of `torch.func` cannot."""
    if torch.compiler.is_compiling():
        return False
    try:
        return tensor.layout != torch.strided or tensor.untyped_storage().device.type != "meta"
    except RuntimeError:
        return False


def has_tangent(value: Any) -> bool:
    return isinstance(value, Tensor) and unpack_dual(value).tangent is not None


def is_live(tensor: Tensor) -> bool:
    """Whether a copy of its numbers cannot stand in for it."""
    return is_followed(tensor) or not has_values(tensor) or has_tangent(tensor)


def may_change(tensor: Tensor) -> bool:
    """Whether a part must refer to it. A parameter may be trained later, even if it is frozen."""
    return tensor.requires_grad or isinstance(tensor, torch.nn.Parameter) or is_live(tensor)


def members_of(part: Part) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(part).items()
        if not isinstance(getattr(type(part), name, None), cached_property)
    }


def rebuilt(kind: type, members: dict[str, Any]) -> Any:
    """Undo `members_of`."""
    part: Part = object.__new__(kind)
    vars(part).update(members)
    part._settle()
    return part


def tensors_in(value: Any) -> list[Tensor]:
    """Return each tensor within a value once."""
    if isinstance(value, Tensor):
        return [value]
    found = [tensor for member in _within(value).values() for tensor in tensors_in(member)]
    return list({id(tensor): tensor for tensor in found}.values())


def trainable_in(value: Any) -> list[Any]:
    """Return each module within a value, and each parameter outside those, once."""
    if isinstance(value, torch.nn.Module | torch.nn.Parameter):
        return [value]
    found = [part for member in _within(value).values() for part in trainable_in(member)]
    return list({id(part): part for part in found}.values())


def is_built_in(value: Any) -> bool:
    """Whether it consists only of plain values, dense tensors and the package's own parts."""
    if isinstance(value, Tensor):
        return value.layout == torch.strided
    if isinstance(value, Part) and not type(value).__module__.startswith("torchpdhg."):
        return False
    if isinstance(value, Part) or type(value) in (list, tuple):
        return all(is_built_in(member) for member in _within(value).values())
    return value is None or isinstance(value, (int, float, str))


def map_tensors(value: Any, change: Callable[[Tensor], Tensor], in_modules: bool = True) -> Any:
    """Apply `change` to each tensor within a value. What stays the same is not copied."""
    if isinstance(value, Tensor):
        return change(value)
    is_module = isinstance(value, torch.nn.Module)
    members = _within(value) if in_modules or not is_module else {}
    new = {key: map_tensors(member, change, in_modules) for key, member in members.items()}
    is_same = all(new[key] is member for key, member in members.items())
    if isinstance(value, Part):
        return value if is_same and not value._is_live else rebuilt(type(value), new)
    if is_same:
        return value
    if is_module:
        return copy.deepcopy(value, new)
    return new if isinstance(value, dict) else type(value)(new.values())


def frozen(value: Any, in_modules: bool = True) -> Any:
    """Return a value as it is now, without any history."""

    def detach(tensor: Tensor) -> Tensor:
        is_bound = tensor.requires_grad or isinstance(tensor, torch.nn.Parameter)
        return tensor.detach() if is_bound else tensor

    return map_tensors(value, detach, in_modules)


def _within(value: Any) -> dict[Any, Any]:
    """Return what a value holds. The keys of a module's tensors are their ids."""
    if isinstance(value, Part):
        return members_of(value)
    if type(value) in (list, tuple, dict):
        return value if isinstance(value, dict) else dict(enumerate(value))
    if not isinstance(value, torch.nn.Module):
        return {}
    loose = [t for part in value.modules() for t in vars(part).values() if isinstance(t, Tensor)]
    return {id(tensor): tensor for tensor in (*value.parameters(), *value.buffers(), *loose)}
