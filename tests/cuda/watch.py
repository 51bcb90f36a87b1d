"""Watches what a back end asks of its device, with the kernels in Triton's interpreter."""

from collections import defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from torchpdhg._core.backend import Block
from torchpdhg._solver.comparison import trial_steps
from torchpdhg._triton import kernel

DEVICE = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
interpreted_only = pytest.mark.skipif(DEVICE.type == "cuda", reason="it needs the interpreter")
ALLOCATIONS = ("empty", "new_empty", "_unsafe_view")  # These launch nothing, nor does a view.


@dataclass
class Launch:
    """The addresses that each program of a kernel read and wrote, each with its width in bytes."""

    name: str
    tensors: list
    reads: dict = field(default_factory=lambda: defaultdict(dict))
    writes: dict = field(default_factory=lambda: defaultdict(list))

    @property
    def bytes(self):
        """Count what several programs read only once, as a cache would."""
        read = {address: size for own in self.reads.values() for address, size in own.items()}
        return sum(read.values()) + sum(size for own in self.writes.values() for _, size in own)

    def assert_is_safe(self):
        """The interpreter runs programs in turn, so a race would not show in its results."""
        pairs = [(address, program) for program, own in self.writes.items() for address, _ in own]
        writers = dict(pairs)
        assert 0 < len(writers) == len(pairs), f"{self.name} writes to an address twice"
        for program, own in self.reads.items():
            assert {writers.get(address, program) for address in own} == {program}, self.name
        touched = np.array([*set(writers).union(*self.reads.values())])
        assert np.isin(touched, np.concatenate([*map(addresses, self.tensors)])).all(), self.name


class Operation(NamedTuple):
    name: str
    bytes: int


def addresses(tensor):
    axes = zip(np.indices(tensor.shape), tensor.stride(), strict=True)
    return np.ravel(tensor.data_ptr() + tensor.itemsize * sum(i * stride for i, stride in axes))


def _size(tensor):
    if tensor.layout == torch.strided:
        return tensor.nbytes
    return sum(
        part.nbytes for part in (tensor.values(), tensor.col_indices(), tensor.crow_indices())
    )


class _Operations(TorchDispatchMode):
    def __init__(self, log):
        super().__init__()
        self._log = log

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        if not (func.is_view or name.startswith(ALLOCATIONS)):
            tensors = [t for t in tree_leaves((args, result)) if isinstance(t, torch.Tensor)]
            self._log.append(Operation(name, sum(map(_size, tensors))))
        return result


@contextmanager
def watching():
    """Yield a list that gains a `Launch` for each kernel, and an `Operation` for torch's."""
    from triton.runtime.interpreter import InterpreterBuilder

    log = []

    def launch(function, programs, *parameters, original=kernel.launch):
        tensors = [p for p in parameters if isinstance(p, torch.Tensor)]
        log.append(Launch(function.fn.__name__, tensors))
        with _disable_current_modes():
            original(function, programs, *parameters)

    def touched(pointers, mask):
        size = pointers.get_element_ty().primitive_bitwidth // 8
        return [(address, size) for address in pointers.data[mask.data.astype(bool)].tolist()]

    def load(self, pointers, mask, *rest, original=InterpreterBuilder.create_masked_load):
        log[-1].reads[self.grid_idx].update(touched(pointers, mask))
        return original(self, pointers, mask, *rest)

    def store(self, pointers, value, mask, *rest, original=InterpreterBuilder.create_masked_store):
        log[-1].writes[self.grid_idx].extend(touched(pointers, mask))
        return original(self, pointers, value, mask, *rest)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(kernel, "launch", launch))
        stack.enter_context(mock.patch.object(InterpreterBuilder, "create_masked_load", load))
        stack.enter_context(mock.patch.object(InterpreterBuilder, "create_masked_store", store))
        stack.enter_context(_Operations(log))
        yield log


def one_iteration(structure, backend, anchored=False):
    """Return how many operations, and how many bytes, each further iteration adds to a block."""
    size, z = structure.batch.size, structure.start()
    steps = trial_steps(structure)
    anchor, logs = z.copy() if anchored else None, []
    for length in 1, 1, 3:  # The first block fills the caches.
        block = Block(steps, np.ones(size, bool), np.full(length, 1.5), np.zeros(size, int), anchor)
        with watching() if logs else ExitStack() as log:
            backend.advance(z, block)
        logs.append(log)
    short, long = logs[1:]
    count = (len(long) - len(short)) / 2
    return count, (sum(op.bytes for op in long) - sum(op.bytes for op in short)) / 2
