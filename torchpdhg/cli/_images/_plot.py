"""Draws the input, the result, their difference and the convergence curve."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchpdhg.cli._images._planes import resized
from torchpdhg.cli._images._quality import as_floats
from torchpdhg.io._atomic import atomic_write


def draw(path: Path, before: np.ndarray, after: np.ndarray, history: Any) -> None:
    """The images have shape (..., H, W, C); of a stack, the middle one is shown."""
    before, after = (_middle(image) for image in (before, after))
    difference = (after - resized(before, after.shape[:2])).mean(axis=-1)
    finite = after[np.isfinite(after)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)

    figure = Figure(figsize=(15, 3.8), layout="constrained")
    *panels, curve = figure.subplots(1, 4)
    for panel, image in zip(panels, (before, after), strict=False):
        shown = ((image - low) / (high - low or 1.0)).clip(0, 1)
        panel.imshow(shown if shown.shape[-1] == 3 else shown.mean(-1), "gray", vmin=0, vmax=1)
    limit = np.abs(np.nan_to_num(difference)).max() or 1.0
    figure.colorbar(panels[2].imshow(difference, "RdBu_r", vmin=-limit, vmax=limit), shrink=0.8)
    for panel, title in zip(panels, ("input", "result", "result − input"), strict=True):
        panel.set(title=title, xticks=[], yticks=[])

    # A restoration's gap moves only when a proof is tried, so the KKT error shows its progress.
    for label, errors in ("proven gap", history.gap), ("KKT error", history.residual):
        worst = errors.reshape(len(history), -1).amax(1).clamp(min=np.finfo(float).eps)
        curve.semilogy(history.iterations, worst, marker=".", label=label)
    curve.set(title="relative error", xlabel="iteration")
    curve.legend()
    curve.grid(alpha=0.3)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _middle(image: np.ndarray) -> np.ndarray:
    return as_floats(image[tuple(size // 2 for size in image.shape[:-3])])
