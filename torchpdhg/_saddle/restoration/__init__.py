"""The structure of image restoration: min_x φ(Kx, data) + R(Dx), perhaps within bounds."""

from torchpdhg._saddle.restoration.parts import Block, Parts, image_of
from torchpdhg._saddle.restoration.structure import BlockSums, Restoration

__all__ = ["Block", "BlockSums", "Parts", "Restoration", "image_of"]
