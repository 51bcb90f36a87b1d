"""Denoising of one large image, slab by slab."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchpdhg._checks import check_count
from torchpdhg._core.structure import DEFAULT_MAX_ITER
from torchpdhg._images.reading import FIDELITY_DELTA, REGULARIZER_DELTA
from torchpdhg._images.slabs.partition import slab_of
from torchpdhg._images.slabs.volume import Volume
from torchpdhg._layout import Layout, read_layout, refuse_masked_array
from torchpdhg._mapped import flush, same_file
from torchpdhg._ranks import Ranks
from torchpdhg._solver.result import Result
from torchpdhg.distributed._slab_job import Settings, SlabJob
from torchpdhg.regularizers import Regularizer


def denoise(
    image: Any,
    out: Any,
    weight: float | None = None,
    *,
    lam: float | None = None,
    fidelity: str = "l1",
    regularizer: str | Regularizer = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    mask: Any = None,
    channel_axis: int | None = None,
    joint_channels: bool = False,
    spatial_dims: int = 2,
    spacing: float | Sequence[float] | None = None,
    fidelity_delta: float = FIDELITY_DELTA,
    regularizer_delta: float = REGULARIZER_DELTA,
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    backend: str = "auto",
    progress: bool = False,
    group: Any = None,
    max_memory: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Write argmin_x fidelity(x) + weight·TV(x) to `out`, a slab on each rank.

    It is the solution of the whole problem, with one certificate. The image is cut along its first
    spatial axis, as `rank_slice` tells. Every rank of the group calls this with the same arguments.
    Those from `weight` to `progress` mean what they do in `torchpdhg.denoise`. No gradient flows.

    Args:
        image: The whole image as an array or a CPU tensor, usually a `numpy.memmap`, of shape
            (H, W) or (..., C, H, W). A rank reads its slab and a few slices around it.
        out: An array of the same shape and dtype. A rank writes its slab and nothing else.
        weight: Larger is smoother. One number.
        lam: The other form, lam·fidelity(x) + TV(x). With neither, the fidelity has its default.
        fidelity: "l1", "l2", "huber" or "poisson".
        regularizer: "tv", "anisotropic_tv", "huber_tv" or "tgv", or an instance of their classes.
        bounds: (lower, upper) for the result, each a number or None.
        mask: True where a pixel is trusted, or a fidelity weight per pixel. It may be mapped too.
        channel_axis: Where the channels are, if not just before the spatial axes.
        joint_channels: Take each norm over all channels, so that they share their edges.
        spatial_dims: 3 for volumes, of shape (D, H, W) or (..., C, D, H, W); 1 for signals.
        spacing: The distance between samples, for all spatial axes or for each.
        fidelity_delta: Where "huber" turns from quadratic to linear.
        regularizer_delta: Where "huber_tv" does.
        tol: The relative duality gap to prove. Zero runs exactly `max_iter` iterations.
        max_iter: The most iterations to run, those before a checkpoint included.
        dtype: The precision to compute in. By default float32, unless the image or `tol` needs
            float64.
        device: Where this rank computes. By default on the CPU.
        backend: As in `solve`.
        progress: Show a progress bar on the first rank's standard error.
        group: A `torch.distributed` process group. By default the default group, or this process
            alone if there is none.
        max_memory: The bytes that each rank may use. What does not fit stays on disk.
        scratch: The folder for that. By default the system's temporary folder.
        checkpoint: A file to save the state to as the solve goes on, and to resume from.

    Returns:
        The measures of the whole problem, the same on every rank. `x` and `y` are this rank's slab.
        A solve that stops short says so in `status`, and does not warn.

    Example:
        >>> volume = np.zeros((6, 8, 8), np.uint8)
        >>> volume[3, 4, 4] = 255
        >>> out = np.empty_like(volume)
        >>> bool(denoise(volume, out, spatial_dims=3).converged), int(out.max())
        (True, 0)
    """
    ranks = Ranks.of(group)
    with ranks.together():
        settings = Settings(
            weight=weight,
            lam=lam,
            model=dict(
                fidelity=fidelity,
                regularizer=regularizer,
                bounds=bounds,
                fidelity_delta=fidelity_delta,
                regularizer_delta=regularizer_delta,
            ),
            joint_channels=joint_channels,
            spacing=spacing,
            tol=tol,
            max_iter=max_iter,
            dtype=dtype,
            device=device,
            backend=backend,
            progress=progress,
            max_memory=max_memory,
            scratch=scratch,
            checkpoint=checkpoint,
        )
        if not isinstance(image, np.ndarray | torch.Tensor):
            raise TypeError(f"the image must be an array or a tensor, not {type(image).__name__}")
        refuse_masked_array(image)
        image = image.detach() if isinstance(image, torch.Tensor) else image
        pixels, target = np.asarray(image), _writable_like(out, image)
        shell = torch.empty(pixels.shape, device="meta")
        layout = read_layout(shell, channel_axis, spatial_dims)[1]
        batch_shape = layout.sample_shape if joint_channels else layout.leading_shape
        weights = None if mask is None else _broadcast_mask(np.asarray(mask), layout)
        volume = Volume(_arrange(pixels, layout), batch_shape, spatial_dims, weights)
    job = SlabJob(volume, layout.sample_shape, settings, ranks)
    result = job.solve()
    with ranks.together():
        job.write(_arrange(target, layout), keep_nan=False)
        flush(target)
    return result


def rank_slice(length: int, *, group: Any = None) -> slice:
    """Return this rank's share of an axis of `length` slices or rows, which may be empty.

    Shares follow the order of the ranks, and differ in length by at most one.

    Args:
        length: The length of the whole axis.
        group: As in `denoise`.

    Example:
        >>> rank_slice(10)
        slice(0, 10, None)
    """
    check_count("length", length, least=0)
    ranks = Ranks.of(group)
    own = slab_of(ranks.index, ranks.count, length)
    return slice(own.start, own.stop)


def _writable_like(out: Any, image: Any) -> np.ndarray:
    pixels, target = np.asarray(image), np.asarray(out)
    if not isinstance(out, np.ndarray | torch.Tensor) or not target.flags.writeable:
        raise TypeError("out must be an array that can be written, such as a memmap in mode 'r+'")
    if (target.shape, target.dtype.name) != (pixels.shape, pixels.dtype.name):
        raise ValueError(
            f"out is {target.dtype} of shape {target.shape}, but must be like the image: "
            f"{pixels.dtype} of shape {pixels.shape}"
        )
    if np.may_share_memory(pixels, target) or same_file(pixels, target):
        raise ValueError("out must not be the image itself, which is read until the end")
    return target


def _arrange(array: np.ndarray, layout: Layout) -> np.ndarray:
    if layout.channel_axis is None:
        return array
    return np.moveaxis(array, layout.channel_axis, -layout.spatial_dims - 1)


def _broadcast_mask(mask: np.ndarray, layout: Layout) -> np.ndarray:
    aligned = layout.align(torch.empty(mask.shape, device="meta"), "mask")
    view = _arrange(mask, layout) if mask.ndim == len(layout.shape) else mask.reshape(aligned.shape)
    return np.broadcast_to(view, layout.shape)
