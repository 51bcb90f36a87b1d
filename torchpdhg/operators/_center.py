"""Finds the axis of rotation in a sinogram."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._tensors import as_real_tensor, to_host
from torchpdhg.operators._projection.projector import read_angles

_MOST_SLICES = 8  # More add time and no accuracy.
_FEWEST_DETECTORS = 8
_NEAR = 3.0  # detectors. A sum of views has few details, so it may only refine the axis.
_WIDEST_GAP = math.radians(20)  # Views that are further from opposite have too little in common.
_LEAST_OVERLAP = 0.06  # of the detector. Shorter pieces of two views may match by chance.
# The object is taken to stay in view if the ends of the views differ by less than this share of the
# range, beyond their noise.
_LEVEL = 0.02


class _Pairs(NamedTuple):
    """Each row of `front` is nearly the mirror image of that of `back`."""

    front: np.ndarray
    back: np.ndarray
    gap: float  # the angle that was bridged to make them opposite


def find_center(sinogram: Any, theta: Any) -> float:
    """Return the detector index of the axis of rotation, for `center=`.

    Opposite views are mirror images about the axis. A scan of half a turn has one such pair, once
    its two ends are extrapolated. If the object stays in view, its centre of mass also swings about
    the axis. That uses all views, and is taken unless the mirror images contradict it.

    Args:
        sinogram: Line integrals of shape (..., detectors, angles). Slices share one axis. NaN and
            infinite entries are left out. A fan beam must have made a whole turn.
        theta: The angles in degrees, in any order and at any spacing.

    Raises:
        ValueError: The shapes do not fit, or the views cannot tell the axis.

    Example:
        >>> import torch
        >>> from torchpdhg.operators import Radon
        >>> image = torch.zeros(64, 64)
        >>> image[20:36, 28:40] = 1
        >>> round(find_center(Radon((64, 64), range(180), 27.3)(image), range(180)), 1)
        27.3
    """
    radians = np.radians(read_angles(theta, stacklevel=3).numpy()) % (2 * math.pi)
    views = _read_views(sinogram, len(radians))
    pairs = _opposite(views, radians) or _seam(views, radians)
    mirrored, doubt = (math.nan, math.inf) if pairs is None else _by_mirroring(pairs)
    if pairs is not None and len(pairs.front) > 1:
        # The opposite views of a fan are not quite mirror images, but their sums over a turn are.
        summed = _Pairs(pairs.front.mean(0), pairs.back.mean(0), 0.0)
        refined, its_doubt = _by_mirroring(summed)
        if its_doubt < abs(refined - mirrored) < _NEAR:
            mirrored, doubt = refined, its_doubt
    balanced = _by_mass(views, radians)
    center = mirrored if math.isnan(balanced) or abs(balanced - mirrored) > doubt else balanced
    if math.isnan(center):
        raise ValueError(
            "these views cannot tell the axis: they must span nearly 180°, or show air on both "
            "sides of the object from three directions. Pass line integrals, −log(transmission)"
        )
    return float(center)


def _read_views(sinogram: Any, angles: int) -> np.ndarray:
    """Return (angles, slices, detectors), with the gaps in each view filled."""
    values = as_real_tensor(sinogram, "the sinogram").detach()
    if values.ndim < 2 or values.shape[-1] != angles or values.shape[-2] < _FEWEST_DETECTORS:
        raise ValueError(
            f"the sinogram must have the shape (..., detectors, {angles}), with the angles last "
            f"and {_FEWEST_DETECTORS} detectors or more, but has {tuple(values.shape)}"
        )
    stack = values.reshape(-1, *values.shape[-2:])
    slices = to_host(stack[:: max(math.ceil(len(stack) / _MOST_SLICES), 1)].cpu().double())
    views = slices[np.isfinite(slices).any((1, 2))].transpose(2, 0, 1).copy()
    known, places = np.isfinite(views), np.arange(views.shape[-1])
    if not known.any() or np.ptp(views[known]) == 0:
        raise ValueError("the sinogram shows nothing: it is constant, or has no finite entry")
    for index in map(tuple, np.argwhere(known.any(-1) & ~known.all(-1))):
        views[index] = np.interp(places, places[known[index]], views[index][known[index]])
    for angle, row in np.argwhere(~known.any(-1)):  # A lost view is most like the nearest one.
        others = np.flatnonzero(known[:, row].any(-1))
        views[angle, row] = views[others[np.abs(others - angle).argmin()], row]
    return _without_spikes(views)


def _without_spikes(views: np.ndarray) -> np.ndarray:
    """A faulty detector stands out in every view, and would look like an axis."""
    from scipy import ndimage

    smooth = ndimage.median_filter(views, (1, 1, 5), mode="mirror")
    return np.where(np.abs(views - smooth) > 0.1 * np.ptp(smooth), smooth, views)


def _opposite(views: np.ndarray, radians: np.ndarray) -> _Pairs | None:
    """Pair each view with the one opposite it, interpolated between two that are near enough."""
    order = radians.argsort()
    circle = np.concatenate([radians[order] + turn for turn in (0, 2 * math.pi, 4 * math.pi)])
    steps = np.diff(circle)[: len(radians)]
    wanted = radians + 3 * math.pi
    after = np.searchsorted(circle, wanted)
    below, above = wanted - circle[after - 1], circle[after] - wanted
    widest = min(2.5 * np.median(steps[steps > 1e-6]), _WIDEST_GAP)
    own = np.flatnonzero((below + above <= widest) | (np.minimum(below, above) < 1e-4))
    if not len(own):
        return None
    first, second = (views[order[(after[own] - k) % len(order)]] for k in (1, 0))
    share = (below / (below + above))[own, None, None]
    gap = float(np.minimum(below, above)[own].mean())
    return _Pairs(views[own], first + share * (second - first), gap)


def _seam(views: np.ndarray, radians: np.ndarray) -> _Pairs | None:
    """Extrapolate both ends of half a turn to the middle of the gap that is left."""
    ordered = np.sort(radians)
    start = np.roll(ordered, -1)[np.diff(ordered, append=ordered[0] + 2 * math.pi).argmax()]
    turned = (radians - start) % (2 * math.pi)
    if not 0 < (gap := math.pi - turned.max()) <= _WIDEST_GAP:
        return None

    def extrapolated(inward: np.ndarray) -> np.ndarray:
        # A view that is much nearer than the gap is wide would magnify the noise.
        end, other = inward.argmin(), np.where(inward > 0.9 * gap, inward, math.inf).argmin()
        return views[end] + (views[end] - views[other]) * gap / 2 / inward[other]

    return _Pairs(extrapolated(turned)[None], extrapolated(turned.max() - turned)[None], gap)


def _by_mirroring(pairs: _Pairs) -> tuple[float, float]:
    """Return the axis about which the pairs match best, and how far it may be off."""
    from scipy import ndimage, signal

    detectors = pairs.front.shape[-1]
    # Across the gap, a detail at the rim moves by this much. Finer ones cannot be extrapolated.
    blur = min(max(pairs.gap * detectors / 2, 1.5), detectors / 16)
    trim = int(2 * blur)
    front, back = (
        ndimage.gaussian_filter1d(part.reshape(-1, detectors), blur)[:, trim : detectors - trim]
        for part in pairs[:2]
    )
    length, ones = front.shape[1], np.ones((1, front.shape[1]))

    def sums(a: np.ndarray, b: np.ndarray = ones) -> np.ndarray:
        """Return Σ a[t]·b[k − t] for each k, which is twice an axis."""
        return signal.fftconvolve(a, b, axes=1).sum(0)

    overlap, squares = sums(ones), sums(front**2 + back**2)
    variance = squares - (signal.fftconvolve(front + back, ones, axes=1) ** 2).sum(0) / overlap / 2
    floor = 1e-3 * variance.max() + np.finfo(float).tiny  # Air matches air about any axis.
    mismatch = (squares - 2 * sums(front, back) + floor) / (variance + floor / 2)
    twice = int(np.where(overlap > max(_LEAST_OVERLAP * detectors, 4), mismatch, np.inf).argmin())

    t = np.arange(max(twice - length + 2, 0), min(twice, length))
    left, middle, right = (((front[:, t] - back[:, twice + k - t]) ** 2).sum() for k in (-1, 0, 1))
    if (curvature := left - 2 * middle + right) <= 0:
        return math.nan, math.inf
    shift = np.clip((left - right) / (2 * curvature), -2, 2)
    rest = max(middle - curvature * shift**2 / 2, 0)
    # Three standard errors of one pair, since more pairs do not average a systematic error out.
    doubt = 3 * math.sqrt(rest / curvature * 2 * blur / len(t))
    return (twice + shift) / 2 + trim, doubt


def _by_mass(views: np.ndarray, radians: np.ndarray) -> float:
    """Fit the moments by center·mass + a·cos θ + b·sin θ; NaN if the object leaves the view."""
    profiles, width = views.mean(1), max(views.shape[-1] // 100, 1)
    ends = np.stack([profiles[:, :width], profiles[:, -width:]])
    noise = np.median(np.abs(np.diff(profiles, 2))) * 4 / math.sqrt(width)
    air = ends.mean()
    if np.abs(ends.mean(-1) - air).max() > _LEVEL * np.ptp(profiles) + noise:
        return math.nan
    profiles = profiles - air
    mass, moment = profiles.sum(1), profiles @ np.arange(profiles.shape[1])
    waves = np.stack([np.cos(radians), np.sin(radians)], 1)
    # The noise of the mass would bias a least-squares fit. A constant stands in for it.
    test = np.column_stack([np.ones(len(mass)), waves])
    if np.linalg.matrix_rank(test, 1e-3) < 3 or abs(mass.mean()) <= 3 * mass.std():
        return math.nan
    return np.linalg.solve(test.T @ np.column_stack([mass, waves]), test.T @ moment)[0]
