"""Offers the fused kernels to restoration problems, and loads Numba for no others."""

from torchpdhg._saddle.restoration import Restoration
from torchpdhg._saddle.structure import Structure
from torchpdhg.backends._torch import Backend


def accelerate(structure: Structure) -> Backend | None:
    if not isinstance(structure, Restoration):
        return None
    from torchpdhg.backends._cpu.restoration.backend import FusedRestoration

    return FusedRestoration(structure)
