"""What the kernels are given.

Images are arrays of shape (samples, channels, slices, rows, width), and dual variables have an
axis of directions after the channels. A picture is a stack of slices of one row each, so the
same sweep over slices serves two and three dimensions. Channels are coupled.
"""

from typing import NamedTuple

import numpy as np


class Variant(NamedTuple):
    """What a kernel is compiled for. As constants, these leave no branch in its inner loop."""

    channels: int
    volume: bool
    quadratic: bool  # φ is ½t², not |t|
    lam_map: bool
    weight_map: bool
    anchor: bool = False
    mean: bool = False


class Objective(NamedTuple):
    """Σ lam·lam_map·φ(x − data) + Σ weight·weight_map·|Dx|; an unused map is empty.

    Here and in `Schedule`, arrays of a few numbers are float64 whatever the images' type.
    """

    data: np.ndarray
    lam: np.ndarray  # (samples,)
    lam_map: np.ndarray  # like data
    weight: np.ndarray  # (samples,)
    weight_map: np.ndarray  # like data, with one channel
    inverse_spacing: np.ndarray  # across slices, rows and columns


class Iterates(NamedTuple):
    """The arrays that a sweep works on; an unused anchor or mean is empty."""

    x: np.ndarray
    y: np.ndarray
    anchor_x: np.ndarray
    anchor_y: np.ndarray
    mean_x: np.ndarray
    mean_y: np.ndarray


class Schedule(NamedTuple):
    """The iterations to run, as in `Block`."""

    tau: np.ndarray  # (samples,)
    sigma: np.ndarray  # (samples,)
    age: np.ndarray  # (samples,)
    relaxation: np.ndarray  # (iterations,)


class Workspace(NamedTuple):
    """One thread's private memory."""

    # Copies of the slices before and after the thread's band, as many each as there are iterations.
    halo_x: np.ndarray  # (channels, 2 · iterations, rows, width)
    halo_y: np.ndarray  # (channels, directions, 2 · iterations, rows, width)
    # τ(2ŷ − y)/spacing at the previous slice of each iteration in flight, and the previous row.
    slice_flux: np.ndarray  # (depth, channels, rows, padded width)
    # Each row of this ends with the previous chunk's. A picture needs only the last two axes.
    row_flux: np.ndarray  # (depth, slices, channels, padded width + LANES)
    strip: int  # how many rows of a volume go through all slices together; no fewer than `depth`
