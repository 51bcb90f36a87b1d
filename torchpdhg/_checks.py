"""Checks of arguments that several modules share."""

import math
from numbers import Integral, Real

import torch


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer, {least} or more, but is {value!r}")


def check_non_negative(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be a finite number, zero or more, but is {value!r}")


def check_positive(name: str, value: object) -> None:
    if not (isinstance(value, float | Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, but is {value!r}")


def check_constant(name: str, value: object) -> None:
    """Refuse a tensor that is about to be copied, and would silently get no gradient."""
    if getattr(value, "requires_grad", False) and torch.is_grad_enabled():
        raise ValueError(f"no gradient can reach {name} of an operator; pass it detached")


def resolve_device(device: torch.device | str | None, default: torch.device) -> torch.device:
    """Return a device that works; "auto" is a GPU if there is one."""
    if device is None:
        return default
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).strip().splitlines()[0].split(". ")[0]
        raise ValueError(f"device {str(device)!r} cannot be used ({reason}); try 'cpu'") from error
