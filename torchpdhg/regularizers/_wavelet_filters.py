"""The low-pass filters of orthogonal wavelets, in the order of PyWavelets' `rec_lo`."""

import math
from functools import cache

import numpy as np

_ORDERS = {"haar": 1} | {f"db{order}": order for order in range(1, 21)}
_ROUGHLY = 1e-8  # how far from orthogonal a filter may be before it is polished


@cache
def low_pass(name: str) -> tuple[float, ...]:
    taps = _daubechies(_ORDERS[name]) if name in _ORDERS else _from_pywavelets(name)
    if not np.abs(_defect(taps)).max() <= _ROUGHLY:
        raise ValueError(f"the wavelet {name!r} is not orthogonal; take one such as 'db4'")
    # The proof needs WᵀW = I to the last digit, which one step of Newton's method gives.
    size, padded = len(taps), np.pad(taps, len(taps))
    slopes = [
        padded[size + lag :][:size] + padded[size - lag :][:size] for lag in range(0, size, 2)
    ]
    return tuple((taps - np.linalg.lstsq(slopes, _defect(taps), rcond=_ROUGHLY)[0]).tolist())


def _defect(taps: np.ndarray) -> np.ndarray:
    """An orthogonal filter has length one, and is orthogonal to its even shifts."""
    products = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    return products - np.eye(len(products))[0]


def _daubechies(order: int) -> np.ndarray:
    """Factor Daubechies' polynomial in sin²(ω/2), and keep the zeros inside the unit circle."""
    polynomial = [math.comb(order - 1 + k, k) / 4**k for k in reversed(range(order))]
    middles = 1 - np.roots(polynomial).astype(complex) / 2  # (z + 1/z)/2 at each zero z
    zeros = middles - np.sqrt(middles - 1) * np.sqrt(middles + 1)
    taps = np.poly([*[-1] * order, *zeros]).real
    return taps * math.sqrt(2) / taps.sum()


def _from_pywavelets(name: str) -> np.ndarray:
    known = "the wavelet must be 'haar', or one of 'db1' to 'db20'"
    try:
        import pywt
    except ImportError:
        raise ValueError(
            f"{known}, not {name!r}; for other families, run: pip install PyWavelets"
        ) from None
    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"{known}, or an orthogonal one of PyWavelets, not {name!r}")
    return np.array(pywt.Wavelet(name).rec_lo)
