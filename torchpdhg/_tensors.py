"""Tensor helpers shared by every layer.

Whole-image work on the CPU goes through NumPy. torch's OpenMP threads hang in a process that was
forked after using them, and they spin on the cores that the fused kernels need next.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._subclasses import without_class
from torchpdhg._threads import for_each_block

Shape = tuple[int, ...]
Parameter = float | Tensor

NUMPY_DTYPES: dict[torch.dtype, Any] = {torch.float32: np.float32, torch.float64: np.float64}
_ALIGNMENT = 64  # bytes in a cache line


def as_shape(shape: int | Sequence[int]) -> Shape:
    sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if all(isinstance(size, torch.SymInt) or (type(size) is int and size >= 0) for size in sizes):
        return sizes  # A tracer's sizes stay free.
    if any(size < 0 or size != int(size) for size in sizes):
        raise ValueError(f"a shape holds whole numbers that are not negative, but got {sizes}")
    return tuple(map(int, sizes))


def as_real_tensor(values: Any, name: str) -> Tensor:
    """Convert to a tensor of real numbers, sharing memory where that is possible."""
    if not isinstance(values, Tensor):
        array = as_array(values, name)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold numbers, but is a {type(values).__name__}")
        values = from_numpy(array)
    if values.is_complex():
        raise TypeError(f"{name} is complex; pass its real part or its magnitude")
    return without_class(values)


def as_array(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        raise ValueError(f"{name} holds tensors that require a gradient; stack them") from None


def from_numpy(array: np.ndarray) -> Tensor:
    """Wrap an array, copying only the layouts that torch cannot share."""
    shareable = array.dtype.isnative and all(
        stride >= 0 and stride % array.itemsize == 0 for stride in array.strides
    )
    if not (shareable and array.flags.writeable):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array.view(array.dtype.str))  # torch knows no aliases, like ulonglong


def as_parameter(
    value: Any, name: str, *, nonnegative: bool = False, finite: bool = True
) -> Parameter:
    """Check a number or an array of numbers; a plain number stays a float."""
    parameter: Parameter
    if isinstance(value, int | float | np.integer | np.floating):
        parameter = float(value)
    else:
        parameter = as_real_tensor(value, name)
    lowest, highest = value_range(parameter)
    if math.isnan(lowest) or (finite and (lowest == -math.inf or highest == math.inf)):
        raise ValueError(f"{name} holds NaN or infinite values; replace them with finite ones")
    if nonnegative and lowest < 0:
        raise ValueError(f"{name} must not be negative, but holds {lowest:g}")
    return parameter


def value_range(values: Parameter) -> tuple[float, float]:
    """Return the least and the greatest entry: NaN if any is NaN, zeros if there is none."""
    if not isinstance(values, Tensor):
        return values, values
    if values.numel() == 0:
        return 0.0, 0.0
    array = computable(values)
    return float(array.min()), float(array.max())


def computable(tensor: Tensor) -> Any:
    """Return a NumPy view of a CPU tensor, and any other tensor as it is."""
    if tensor.device.type == "cpu" and tensor.dtype != torch.bfloat16:
        return tensor.detach().resolve_neg().numpy()
    return tensor.detach()


def as_tensor(values: np.ndarray | Tensor) -> Tensor:
    """Unlike `torch.as_tensor`, this ignores the default device, and a copy to it would block."""
    return values if isinstance(values, Tensor) else from_numpy(np.asarray(values))


def library_of(values: Tensor | np.ndarray) -> Any:
    """Return the module whose functions take what `computable` has returned."""
    return torch if isinstance(values, Tensor) else np


def like(parameter: Parameter, x: Tensor) -> Any:
    """Bring a parameter to the precision of `x`."""
    if not isinstance(parameter, Tensor):
        return parameter
    if parameter.ndim == 0:  # It may be on the CPU beside any device, which `clamp` refuses.
        return parameter.to(x.dtype).to(x.device, non_blocking=x.is_cuda)
    return parameter.to(x.dtype)


def tensor_like(parameter: Parameter, x: Tensor) -> Tensor:
    return like(parameter, x) if isinstance(parameter, Tensor) else x.new_full((), parameter)


def product(first: Parameter, second: Parameter) -> Parameter:
    """Multiply, but spare a tensor the pass that a factor of one would cost."""
    factors = [factor for factor in (first, second) if isinstance(factor, Tensor) or factor != 1]
    return factors[0] * factors[1] if len(factors) == 2 else next(iter(factors), 1.0)


def eager(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the compiler out of a call. That imports it, which is slow, unless it is in use."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def hypot(*lengths: Any) -> Any:
    """As `math.hypot`, which would drop the history of a tensor."""
    if not tensors_among(lengths):
        return math.hypot(*lengths)
    return sum(length**2 for length in lengths) ** 0.5


def tensors_among(values: Iterable[Any]) -> list[Tensor]:
    return [value for value in values if isinstance(value, Tensor)]


def zeros(shape: Shape, dtype: torch.dtype, device: torch.device) -> Tensor:
    if device.type != "cpu" or not math.prod(shape):
        return torch.zeros(shape, dtype=dtype, device=device)
    return torch.from_numpy(aligned_zeros(shape, NUMPY_DTYPES[dtype]))


def aligned_zeros(shape: Shape, dtype: Any) -> np.ndarray:
    """Allocate an array that starts on a cache line."""
    size = math.prod(shape)
    buffer = np.zeros(size + _ALIGNMENT, dtype)
    start = -buffer.__array_interface__["data"][0] % _ALIGNMENT // buffer.itemsize
    return buffer[start : start + size].reshape(shape)


def copy(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Make a detached, contiguous copy in float32 or float64."""
    result = zeros(tuple(tensor.shape), dtype or tensor.dtype, tensor.device)
    source = computable(tensor)
    if isinstance(source, Tensor):
        return result.copy_(source)
    fill(result.numpy(), np.copyto, source)
    return result


def fill(target: np.ndarray, write: Callable[[Any, Any], object], source: np.ndarray) -> None:
    """Call `write(target, source)` block by block, on the threads that torch may use.

    Much of the time goes to the first touch of the target's pages, which the threads share too.
    """
    for_each_block(lambda at: write(target[at], source[at]), target.shape, torch.get_num_threads())


def contiguous(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Like `copy`, but share the memory of a tensor that is already in that form."""
    ready = tensor.dtype == dtype and tensor.is_contiguous()
    return tensor.detach() if ready else copy(tensor, dtype)


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def split_blocks(flat: Tensor, shapes: Sequence[Shape]) -> list[Tensor]:
    """View the last axis as consecutive blocks of the given shapes."""
    pieces = flat.split([math.prod(shape) for shape in shapes], dim=-1)
    return [p.reshape(flat.shape[:-1] + shape) for p, shape in zip(pieces, shapes, strict=True)]


def join_blocks(blocks: Sequence[Tensor], leading: Sequence[int]) -> Tensor:
    """Undo `split_blocks`."""
    flat = [block.reshape(*leading, math.prod(block.shape[len(leading) :])) for block in blocks]
    return torch.cat(flat, dim=-1)


def to_host(values: Any) -> np.ndarray:
    """Turn what `computable` returns, or a result computed from it, into a NumPy array."""
    return values.cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def to_device(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Undo `to_host`. On CUDA the host does not wait for the values to arrive."""
    tensor = as_tensor(values)
    return tensor.to(dtype or tensor.dtype).to(device, non_blocking=device.type == "cuda")


def gather(tensor: Tensor, indices: np.ndarray) -> np.ndarray:
    """Fetch `tensor[..., indices]` to the host."""
    values = computable(tensor)
    if isinstance(values, np.ndarray):
        return values.take(indices, axis=-1)
    return to_host(values[..., torch.as_tensor(indices, device=tensor.device)])


def placement(tensors: Iterable[Tensor]) -> tuple[torch.dtype | None, torch.device | None]:
    """Return the precision and the device that some tensors call for, where they do."""
    sized = [tensor for tensor in tensors if tensor.ndim or tensor.device.type != "cpu"]
    devices = {tensor.device for tensor in sized}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise ValueError(f"the tensors are on different devices ({names}); move them to one")
    floats = {tensor.dtype for tensor in sized if tensor.is_floating_point()}
    dtype = torch.float64 if torch.float64 in floats else torch.float32 if floats else None
    return dtype, next(iter(devices), None)


def with_trailing_axes(values: Tensor, x: Tensor) -> Tensor:
    """Append axes of size one, so that `values` broadcasts against the leading axes of `x`."""
    return values.reshape(values.shape + (1,) * (x.ndim - values.ndim))


def broadcasts_to(shape: Shape, target: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def random_tensor(like: Iterable[Tensor], shape: Shape, generator: torch.Generator) -> Tensor:
    """Draw a Gaussian tensor in the precision and on the device that some tensors call for."""
    dtype, device = placement(like)
    values = torch.randn(shape, generator=generator, dtype=dtype or torch.float64, device="cpu")
    return values.to(device)
