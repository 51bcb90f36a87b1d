"""Turns a Python function into a Triton kernel for the kinds of arguments that it is given.

A build depends on those kinds alone, and not on sizes, values or alignments. So a new image builds
nothing, and the code that passed the check at first use is the code that runs.
"""

import hashlib
import linecache
from collections.abc import Callable, Hashable, Iterator
from functools import cache
from itertools import accumulate, count
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import NUMPY_DTYPES
from torchpdhg._tracing.arguments import Dense, Encoded, dense, flatten, unflatten
from torchpdhg._triton.arrays import Array
from torchpdhg._triton.source import Source, tracing
from torchpdhg._triton.values import TYPES, Value, emit

T = TypeVar("T")

_WARPS = 8  # 256 threads, each of which may then take the most registers that there are
_DTYPES = {**NUMPY_DTYPES, torch.int32: np.int32, torch.int64: np.int64}
_BITS = {np.float32: np.int32, np.float64: np.int64}


class Built(NamedTuple):
    """A kernel in Triton's language, and which words are its parameters."""

    function: Any
    pointers: list[int]
    integers: list[int]
    floats: list[int]


class Packed(Encoded[T]):
    def __init__(self, value: T) -> None:
        super().__init__(_encode, value)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Make a function that queues so many programs, with floats of the given precision.

    The traced function's first parameter is the program's number, and the rest are the caller's.
    Programs lie along the first axis of the launch grid, the only one that may pass 65,535.
    """

    def run(programs: int, precision: torch.dtype, *arguments: Any) -> None:
        words: list[Any] = []
        real = NUMPY_DTYPES[precision]
        built = _build(function, flatten(arguments, words, _encode), real)
        # Floats travel as their bits, since older Tritons would round each of them to float32.
        floats = np.array([words[k] for k in built.floats], real).view(_BITS[real]).tolist()
        parameters = [words[k] for k in built.pointers + built.integers] + floats
        if programs:
            launch(built.function, programs, *parameters)

    return run


def launch(function: Any, programs: int, *parameters: Any) -> None:
    with torch.cuda.device_of(parameters[0]):  # Triton takes the current device and its stream.
        function[(programs,)](*parameters, num_warps=_WARPS)


def with_rows(tensor: Tensor) -> Tensor:
    """Copy a tensor only if a kernel could not read it as it is."""
    tensor = tensor.resolve_neg()
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def upload(device: torch.device, *arrays: np.ndarray) -> list[Tensor]:
    """Queue one copy of all the arrays to the device. Wider types must come first."""
    host = torch.from_numpy(np.concatenate([np.ravel(array).view(np.uint8) for array in arrays]))
    if device.type == "cuda":
        # From pageable memory, a copy may wait for the kernels that are queued before it.
        host = host.pin_memory().to(device, non_blocking=True)
    ends = accumulate(array.nbytes for array in arrays)
    return [
        host[end - array.nbytes : end].view(getattr(torch, array.dtype.name)).view(array.shape)
        for array, end in zip(arrays, ends, strict=True)
    ]


def _encode(argument: Any, words: list[Any]) -> Hashable:
    if isinstance(argument, Tensor):
        shape, strides = argument.shape, argument.stride()
        assert strides[-1] == 1 or shape[-1] <= 1, "a kernel's rows are contiguous"
        words += argument, *shape
        words += [strides[k] * (shape[k] > 1) for k in range(len(shape) - 1)]
        return dense(_DTYPES[argument.dtype], len(shape))
    if isinstance(argument, float | int) and not isinstance(argument, bool):
        words.append(argument)
        return float if isinstance(argument, float) else int
    assert not isinstance(argument, np.generic | np.ndarray), "it must be a number or a tensor"
    return argument


class _Words:
    """Makes the symbols of a kernel's arguments, and notes the kind of each word."""

    def __init__(self, real: Any) -> None:
        self._real, self._numbers = real, count()
        self.kinds: dict[type, list[int]] = {Tensor: [], int: [], float: []}

    def decode(self, kind: Any) -> Any:
        if isinstance(kind, Dense):
            pointer, shape = self._next(Tensor), list(self._integers(kind.ndim))
            return Array(pointer, kind.dtype, shape, [*self._integers(kind.ndim - 1), 1])
        if kind is float:
            bits = f"{self._next(float)}.to({TYPES[_BITS[self._real]]})"
            return emit(f"{bits}.to({TYPES[self._real]}, bitcast=True)", self._real)
        return next(self._integers(1)) if kind is int else kind

    def _integers(self, number: int) -> Iterator[Value]:
        # The interpreter ignores a parameter's annotation.
        return (emit(f"{self._next(int)}.to(tl.int64)", np.int64) for _ in range(number))

    def _next(self, kind: type) -> str:
        self.kinds[kind].append(number := next(self._numbers))
        return f"w{number}"


@cache
def _build(function: Callable[..., None], kinds: Hashable, real: Any) -> Built:
    source, words = Source(), _Words(real)
    token = tracing.set(source)
    try:
        function(emit("tl.program_id(0)", np.int32), *unflatten(kinds, words.decode))
    finally:
        tracing.reset(token)
    body, names = source.finish()
    pointers, integers, floats = (
        [k for k in numbers if f"w{k}" in names] for numbers in words.kinds.values()
    )
    parameters = [f"w{k}" for k in pointers] + [f"w{k}: tl.int64" for k in integers + floats]
    return Built(
        _define(function.__name__.strip("_"), parameters, body), pointers, integers, floats
    )


def _define(name: str, parameters: list[str], body: str) -> Any:
    import triton

    text = f"def {name}({', '.join(parameters)}):\n{body}"
    # Triton reads a function's source through `inspect`, which looks in this cache.
    path = f"<torchpdhg {name} {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
    scope = {"__name__": __name__, "tl": triton.language}
    exec(compile(text, path, "exec"), scope)
    return triton.jit(scope[name], do_not_specialize=range(len(parameters)))
