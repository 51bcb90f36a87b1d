"""Coil maps by ESPIRiT (Uecker and others, 2014).

The small patches of the coils' k-space span a subspace. Projecting every patch onto it is a
convolution, and so in the image a matrix at each pixel. The data stays as it is, so the coils'
sensitivities are that matrix's eigenvector of eigenvalue one.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg._checks import check_count
from torchpdhg._fork import fork_safe
from torchpdhg._precision import full_precision
from torchpdhg._tensors import Shape, as_array, as_shape, from_numpy
from torchpdhg.operators._calibration import gridded_centre, measured_centre
from torchpdhg.operators._trajectory import Trajectory

_WIDEST_PATCH = 6
_MOST_ENTRIES = 2048  # of a patch, with all coils. The time grows as their cube.
_POWER_STEPS = 12  # They start from a blurred image, which is close to the maps already.
_ENTRIES_AT_ONCE = 2**19  # of the pixels' matrices, which then stay in the cache
_MANY_COILS = 32


def estimate_coil_maps(
    kspace: Any,
    coordinates: Any = None,
    shape: Sequence[int] | None = None,
    *,
    centered: bool = True,
    spatial_dims: int | None = None,
    calibration_width: int = 24,
    threshold: float = 0.02,
    crop: float = 0.0,
) -> Any:
    """Estimate the coils' sensitivities from the centre of k-space, by ESPIRiT.

    Args:
        kspace: A complex tensor or array of shape (coils, *image_shape), at any scale, with zero or
            NaN where nothing was measured. The fully sampled region around the origin is found.
        coordinates: For samples off the grid, as in `NonuniformFourier`. Then `kspace` has shape
            (coils, *coordinates.shape[:-1]).
        shape: The image's shape, which goes with `coordinates`.
        centered: As in `Fourier`.
        spatial_dims: The number of the image's axes, if there are more axes before the coils. With
            2, each slice of (slices, coils, H, W) gets its own maps.
        calibration_width: The most samples to use along each axis.
        threshold: Singular values below this share of the largest are taken for noise.
        crop: The maps are zero where the eigenvalue is below this. With about 0.9 that is outside
            the object. A solve then takes several times as long to prove its gap.

    Returns:
        Maps of shape (..., coils, *image_shape), of the data's kind, precision and device, and
        without a gradient. Σ|maps|² over the coils is one, or zero where they are cropped. They
        hold the smooth part of the image's phase.

    Raises:
        ValueError: The centre of k-space is not fully sampled, or the axes are in another order.

    Example:
        >>> ramp = torch.linspace(0.5, 1.5, 32).expand(32, 32)
        >>> coils = torch.stack([ramp, 1j * ramp.T]) * torch.outer(*[torch.hann_window(32)] * 2)
        >>> maps = estimate_coil_maps(torch.fft.fft2(coils), centered=False)
        >>> (maps[0, 12, 20] / maps[1, 12, 20]).abs().round(decimals=1)  # ramp[12, 20]/ramp[20, 12]
        tensor(1.3000)
    """
    check_count("calibration_width", calibration_width, 5)
    for name, share in ("threshold", threshold), ("crop", crop):
        if not 0 <= share < 1:
            raise ValueError(f"{name} must be at least 0 and below 1, but is {share!r}")
    if (coordinates is None) != (shape is None):
        raise ValueError("coordinates and shape go together; on a grid, leave out both")
    data = kspace if isinstance(kspace, Tensor) else from_numpy(as_array(kspace, "kspace"))
    trajectory = None if shape is None else Trajectory(coordinates, as_shape(shape))
    scans = _as_scans(data, trajectory, spatial_dims)
    size = tuple(scans.shape[2:]) if trajectory is None else trajectory.in_shape[:-1]
    maps, axes = scans.new_empty((*scans.shape[:2], *size)), tuple(range(-len(size), 0))
    with fork_safe(), full_precision(data.device):
        for scan, found in zip(scans, maps, strict=True):
            scan = _normalised(scan.cpu())
            if trajectory is None:
                scan = scan if centered else torch.fft.fftshift(scan, axes)
                region, origin = measured_centre(scan, calibration_width)
            else:
                region, origin = gridded_centre(scan, trajectory, calibration_width)
            _fill(found, _projection(region, threshold), _tapered(region, origin), origin, crop)
    maps = maps if centered else torch.fft.ifftshift(maps, axes)
    maps = maps.reshape(*data.shape[: data.ndim - scans.ndim + 2], *size)
    return maps if isinstance(kspace, Tensor) else maps.numpy()


def _as_scans(data: Tensor, trajectory: Trajectory | None, dims: int | None) -> Tensor:
    """Check the data's axes, and return it as (scans, coils, *samples)."""
    shape = tuple(data.shape)
    if not data.is_complex():
        raise TypeError(
            f"kspace must be complex, not {data.dtype}; join a last axis of real and imaginary "
            "parts with torch.view_as_complex"
        )
    if trajectory is not None:
        dims = len(samples := trajectory.out_shape[:-1])
        if shape[-dims:] != samples or len(shape) == dims:
            raise ValueError(f"kspace needs shape (coils, *{samples}), but has {shape}")
    else:
        dims = len(shape) - 1 if dims is None else dims
        if dims not in (1, 2, 3) or dims >= len(shape) or not data.numel():
            raise ValueError(
                f"kspace needs shape (coils, *image_shape), but has {shape}; for more axes before "
                "the coils, pass spatial_dims"
            )
        if shape[-dims - 1] > max(shape[-1], _MANY_COILS) and shape[-1] <= 2 * _MANY_COILS:
            raise ValueError(f"kspace has shape {shape}; move the coils before the image's axes")
    scans = data.detach().reshape(-1, *shape[-dims - 1 :])
    return scans.to(torch.promote_types(data.dtype, torch.complex64))


def _normalised(scan: Tensor) -> Tensor:
    scan = scan.where(scan.isfinite(), 0)
    if not (largest := scan.abs().max()):
        raise ValueError("kspace holds only zeros; leave out the scans that have no data")
    return torch.view_as_complex(torch.view_as_real(scan.resolve_conj()) / largest)


def _projection(region: Tensor, threshold: float) -> Tensor:
    """Return the convolution that projects all patches, of shape (coils, coils, *lags)."""
    coils, dims = len(region), region.ndim - 1
    # A narrow region must still hold more patches than the subspace has dimensions.
    sides = [min(max((n + 2) // 3, 2), _WIDEST_PATCH, n) for n in region.shape[1:]]
    while coils * math.prod(sides) > _MOST_ENTRIES and max(sides) > 3:
        sides[sides.index(max(sides))] -= 1
    patches = region
    for axis, side in enumerate(sides, start=1):
        patches = patches.unfold(axis, side, 1)
    patches = patches.movedim(0, dims).reshape(-1, coils * math.prod(sides))
    if len(patches) < patches.shape[1]:
        basis, strengths, _ = torch.linalg.svd(patches.T, full_matrices=False)
    else:
        squares, basis = torch.linalg.eigh(patches.T @ patches.conj())
        strengths = squares.clamp(min=0).sqrt()
    basis = basis[:, strengths > threshold * strengths.max()]
    pairs = (basis @ basis.mH).reshape(coils, *sides, coils, *sides).movedim(dims + 1, 1)
    for done, side in enumerate(sides):  # Add up the pairs of offsets that are one lag apart.
        lags = range(side - 1, -side, -1)
        pairs = torch.stack([pairs.diagonal(k, 2, 2 + dims - done).sum(-1) for k in lags], -1)
    return pairs / math.prod(sides)


def _tapered(region: Tensor, origin: Shape) -> Tensor:
    """A triangular window blurs the image without ringing, which would flip its sign."""
    for axis, centre in enumerate(origin, start=1):
        n = region.shape[axis]
        distances = (torch.arange(n, device="cpu") - centre).abs()
        window = (min(centre + 1, n - centre) - distances).clamp(min=0)
        region = (region.movedim(axis, -1) * window).movedim(-1, axis)
    return region


def _fill(maps: Tensor, projection: Tensor, blurred: Tensor, origin: Shape, crop: float) -> None:
    """Set `maps` to each pixel's top eigenvector, with the phase of the blurred image."""
    size, centres = maps.shape[1:], [n // 2 for n in projection.shape[2:]]
    projection, blurred = projection.to(maps.device), blurred.to(maps.device)
    run = max(_ENTRIES_AT_ONCE // (len(maps) ** 2 * math.prod(size[1:])), 1)
    for start in range(0, size[0], run):
        rows = slice(start, start + run)
        columns = _in_image(projection, centres, size, rows).unbind(1)
        vector = _in_image(blurred, origin, size, rows)
        for _ in range(_POWER_STEPS):
            image = torch.zeros_like(vector)
            for column, entry in zip(columns, vector, strict=True):
                image.addcmul_(column, entry)
            eigenvalue = (image.real.square() + image.imag.square()).sum(0).sqrt()
            vector = image * eigenvalue.reciprocal().nan_to_num(0.0, 0.0)
        maps[:, rows] = vector * (eigenvalue > crop)


def _in_image(spectrum: Tensor, origin: Sequence[int], size: Shape, rows: slice) -> Tensor:
    """Evaluate a few Fourier coefficients at some rows of the image."""
    for axis, (centre, n) in enumerate(zip(origin, size, strict=True)):
        pixels = torch.arange(n, dtype=torch.float64, device="cpu") - n // 2
        cycles = torch.arange(spectrum.shape[-len(size)], device="cpu") - centre
        waves = torch.exp(2j * math.pi / n * cycles[:, None] * (pixels if axis else pixels[rows]))
        spectrum = spectrum.movedim(-len(size), -1) @ waves.to(spectrum.dtype).to(spectrum.device)
    return spectrum
