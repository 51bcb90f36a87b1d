"""What the experiments share: the look of a plot, and reading a count off a curve."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image


def new_plot(title: str, across: str, *measures: str) -> tuple[Figure, list[Axes]]:
    """Return a figure with one logarithmic panel for each measure."""
    figure = Figure(figsize=(2.5 + 4 * len(measures), 4.4), layout="constrained")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    panels = list(figure.subplots(1, len(measures), squeeze=False)[0])
    for panel, measure in zip(panels, measures, strict=True):
        panel.set(xlabel=across, ylabel=measure, yscale="log")
        panel.grid(alpha=0.3)
    return figure, panels


def save(figure: Figure, path: Path) -> None:
    """Add the legend and write a PNG, with a palette to keep it small."""
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=3, fontsize=9)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.quantize().save(path, optimize=True)


def first_below(iterations: Any, errors: Any, level: float) -> str:
    """Return the first iteration at which the error is at most `level`."""
    reached = np.flatnonzero(np.asarray(errors) <= level)
    return f"{int(iterations[reached[0]]):,}" if len(reached) else f"over {int(iterations[-1]):,}"
