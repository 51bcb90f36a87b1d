"""A quick interpolation of an image's known pixels."""

from typing import Any

from torch import Tensor

from torchpdhg._tensors import library_of


def interpolate(values: Any, known: Any, dims: int) -> Any:
    """Return `values` where `known`, and means of nearby known values elsewhere.

    Both are NumPy arrays or tensors of one shape, and each image needs a known pixel. The means
    come from a pyramid, so a hole of any size is filled in time linear in the image.
    """
    library = library_of(values)
    sums = library.where(known, values, 0)
    counts = known.to(sums.dtype) if isinstance(known, Tensor) else known.astype(sums.dtype)
    return library.where(known, values, _coarse_means(sums, counts, dims, library))


def _coarse_means(sums: Any, counts: Any, dims: int, library: Any) -> Any:
    """Return, at each pixel, an estimate from the next coarser level."""
    shape, axes = sums.shape, [axis for axis in range(-dims, 0) if sums.shape[axis] > 1]
    for axis in axes:
        sums, counts = _halve(sums, axis), _halve(counts, axis)
    means = sums / counts.clip(min=1)
    if axes and not (counts > 0).all():
        means = library.where(counts > 0, means, _coarse_means(sums, counts, dims, library))
    for axis in reversed(axes):
        means = _double(means, axis, shape[axis], library)
    return means


def _halve(array: Any, axis: int) -> Any:
    """Add up pairs of neighbours, in a new array."""
    pairs = array[_at(axis, 0, None, 2)] + 0
    pairs[_at(axis, array.shape[axis] // 2)] += array[_at(axis, 1, None, 2)]
    return pairs


def _double(array: Any, axis: int, size: int, library: Any) -> Any:
    """Interpolate linearly between the centres of the pairs."""
    doubled = library.stack([array, array], axis)
    shape = list(array.shape)
    shape[axis] *= 2
    doubled = doubled.reshape(shape)
    slope = (array[_at(axis, 1, None)] - array[_at(axis, -1)]) / 4
    doubled[_at(axis, 1, -1, 2)] += slope
    doubled[_at(axis, 2, None, 2)] -= slope
    return doubled[_at(axis, size)]


def _at(axis: int, *limits: int | None) -> tuple[Any, ...]:
    """Index one axis, counted from the end, with the arguments of `slice`."""
    return (..., slice(*limits), *(slice(None),) * (-axis - 1))
