"""Keeps float32 products at full precision, whatever the user has allowed torch.

Autocast and TF32 round to 10 bits or fewer. An operator would then miss its norm and its adjoint,
a solve would stall, and its gap would prove nothing.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_FULL = ("ieee", "none")
# The flags belong to the process, so the last of the threads that need them puts them back.
_lock, _users = threading.Lock(), Counter[str]()
_restorers: dict[str, ExitStack] = {}


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    kind = device.type
    with _lock:
        if not _users[kind]:
            _restorers[kind] = _forbid_rounding(kind)
        _users[kind] += 1
    try:
        if is_autocast(device):
            with torch.autocast(kind, enabled=False):
                yield
        else:
            yield
    finally:
        with _lock:
            _users[kind] -= 1
            if not _users[kind]:
                _restorers.pop(kind).close()


def is_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def _forbid_rounding(kind: str) -> ExitStack:
    """Set the flags of one kind of device, and return what restores them."""
    backends: Any = torch.backends
    undo = ExitStack()

    def assign(owner: Any, name: str, value: Any) -> None:
        undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)

    if not hasattr(backends, "fp32_precision"):  # before torch 2.9
        if kind == "cuda":
            assign(backends.cudnn, "allow_tf32", False)
        _lower_matmul_flag(undo)
        return undo
    parent = backends.cudnn if kind == "cuda" else backends.mkldnn
    leaves = backends.cuda.matmul if kind == "cuda" else parent.matmul, parent.conv
    if kind not in ("cpu", "cuda") or all(leaf.fp32_precision in _FULL for leaf in leaves):
        return undo
    _lower_matmul_flag(undo)
    # A flag reads as its parent's unless it was set. Going down, only those that were are touched.
    for node in backends, parent, *leaves:
        if node.fp32_precision != "ieee":
            assign(node, "fp32_precision", "ieee")
    return undo


def _lower_matmul_flag(undo: ExitStack) -> None:
    """torch refuses some products while this older flag and the newer ones disagree."""
    with suppress(RuntimeError):  # They already do, so the user has only the newer ones.
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            if hasattr(torch.backends, "fp32_precision"):  # Restoring it also sets this one.
                on_cpu: Any = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
                undo.callback(setattr, on_cpu, "fp32_precision", on_cpu.fp32_precision)
            undo.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
