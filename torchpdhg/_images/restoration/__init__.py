"""The structure of image restoration: min_x φ(Kx, data) + R(Dx), perhaps within bounds."""

from torchpdhg._images.restoration.certificate import Restoration, TermSums
from torchpdhg._images.restoration.least_squares import LeastSquares
from torchpdhg._images.restoration.parts import Parts, image_of
from torchpdhg._images.restoration.second_order import OnImage

__all__ = ["LeastSquares", "OnImage", "Parts", "Restoration", "TermSums", "image_of"]
