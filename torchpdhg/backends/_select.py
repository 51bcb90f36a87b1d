"""Chooses the fastest back end that can run a problem."""

from torchpdhg._saddle.denoising import Denoising
from torchpdhg._saddle.structure import Structure
from torchpdhg.backends._torch import Backend

BACKENDS = ("auto", "torch", "numba", "triton")


def select_backend(structure: Structure, name: str) -> Backend:
    fused = None
    if name in ("auto", "numba") and structure.problem.device.type == "cpu":
        fused = _numba_backend(structure)
    if fused is None and name not in ("auto", "torch"):
        raise ValueError(
            f"the {name} back end has no kernel for {structure.problem!r} on "
            f"{structure.problem.device}; use backend='auto'"
        )
    return fused or Backend(structure)


def _numba_backend(structure: Structure) -> Backend | None:
    if isinstance(structure, Denoising) and len(structure.spatial_shape) > 1:
        from torchpdhg.backends._cpu.tv import FusedDenoising

        return FusedDenoising(structure)
    return None
