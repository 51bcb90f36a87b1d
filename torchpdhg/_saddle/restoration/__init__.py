"""The structure of image restoration: min_x φ(Kx, data) + R(Dx), perhaps within bounds."""

from torchpdhg._saddle.restoration.least_squares import LeastSquares
from torchpdhg._saddle.restoration.parts import Parts, image_of
from torchpdhg._saddle.restoration.second_order import OnImage
from torchpdhg._saddle.restoration.structure import Restoration, TermSums

__all__ = ["LeastSquares", "OnImage", "Parts", "Restoration", "TermSums", "image_of"]
