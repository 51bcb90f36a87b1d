"""Units of length and the order of a stack's axes, for formats that fix them."""

import numpy as np

MICROMETRES = {
    **dict.fromkeys(["µm", "μm", "um", "micron", "microns", "micrometer", r"\u00B5m"], 1.0),
    **dict.fromkeys(["Å", r"\u00C5", "angstrom"], 1e-4),
    "pm": 1e-6,
    "nm": 1e-3,
    "mm": 1e3,
    "cm": 1e4,
    "m": 1e6,
    "in": 25_400.0,
    "inch": 25_400.0,
}


def conversion(source: str | None, target: str | None) -> float:
    """The factor from one unit to another, or one if either is no known length."""
    known = source in MICROMETRES and target in MICROMETRES
    return MICROMETRES[str(source)] / MICROMETRES[str(target)] if known else 1.0


def positive_spacing(sizes: dict[str, float]) -> dict[str, float] | None:
    """Leave out the sizes that a header has not set."""
    spacing = {axis: abs(float(size)) for axis, size in sizes.items() if 0 < abs(size) < np.inf}
    return spacing if "X" in spacing and "Y" in spacing else None


def name_stack(axes: str) -> str:
    """The letters of a stack's axes. From the innermost, unknown ones become Z, T, C and then Q."""
    stack = axes[: axes.rindex("Y")]
    free = [letter for letter in "ZTC" if letter not in stack]
    named = ""
    for letter in reversed(stack):
        known = letter in "ZTC" and letter not in named
        named = (letter if known else free.pop(0) if free else "Q") + named
    return named


def stack_order(axes: str, wanted: str) -> tuple[int, ...]:
    """The transposition that puts the axes of `name_stack` in the order of `wanted`."""
    named = name_stack(axes)
    order = sorted(range(len(named)), key=lambda axis: wanted.find(named[axis]))
    return (*order, *range(len(named), len(axes)))


def zoom_matrix(zoom: tuple[float, float]) -> np.ndarray:
    """The affine map from (x, y, z) of an enlarged image to those of the original."""
    matrix = np.diag([1 / zoom[1], 1 / zoom[0], 1, 1])
    matrix[:2, 3] = (matrix.diagonal()[:2] - 1) / 2  # The edges stay, so the first centre moves.
    return matrix
