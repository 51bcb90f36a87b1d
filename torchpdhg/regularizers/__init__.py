"""Regularisers for `denoise`, `restore`, the layer and the transform, and their values as losses.

Pass one as `regularizer=`. The strings "tv", "anisotropic_tv", "huber_tv" and "tgv" are short names
for four of them. D is the forward difference, `operators.Gradient`, and a sum runs over the pixels.
"""

from torchpdhg.regularizers._anisotropic_tv import AnisotropicTV
from torchpdhg.regularizers._base import Regularizer
from torchpdhg.regularizers._custom import Custom
from torchpdhg.regularizers._directional_tv import DirectionalTV
from torchpdhg.regularizers._grid import Grid
from torchpdhg.regularizers._huber_tv import HuberTV
from torchpdhg.regularizers._nuclear_tv import NuclearTV
from torchpdhg.regularizers._tgv import TGV
from torchpdhg.regularizers._tv import TV
from torchpdhg.regularizers._wavelet import Wavelet

__all__ = [
    "TGV",
    "TV",
    "AnisotropicTV",
    "Custom",
    "DirectionalTV",
    "Grid",
    "HuberTV",
    "NuclearTV",
    "Regularizer",
    "Wavelet",
]
