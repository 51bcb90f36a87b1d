"""Chooses the fastest back end that can run a problem."""

from functools import partial
from importlib import import_module
from importlib.util import find_spec

from torchpdhg._saddle.adjoint import Adjoint
from torchpdhg._saddle.denoising import Denoising
from torchpdhg._saddle.slabs.structure import SlabDenoising
from torchpdhg._saddle.structure import Structure
from torchpdhg.backends._slabs import Slabs
from torchpdhg.backends._torch import Backend
from torchpdhg.operators import Matrix

BACKENDS = ("auto", "torch", "numba", "triton")
_BY_DEVICE = {"cpu": "numba", "cuda": "triton"}


def select_backend(structure: Structure, name: str) -> Backend:
    """Return the named back end; "auto" is a fused one if any fits, and else plain torch."""
    if isinstance(structure, SlabDenoising):
        return Slabs(structure, partial(select_backend, name=name))
    if name == "triton" and not find_spec("triton"):
        raise ValueError("the triton back end needs Triton; install it, or use backend='auto'")
    problem = structure.problem
    module = _kernels(structure, _BY_DEVICE.get(problem.device.type) if name == "auto" else name)
    # Compilers are slow to import, so a module is loaded only for the problems it may take.
    fused = module and import_module(f"{__package__}.{module}").accelerate(structure)
    if not fused and name not in ("auto", "torch"):
        raise ValueError(
            f"the {name} back end has no kernel for {problem!r} on {problem.device}; "
            "use backend='auto'"
        )
    return fused or Backend(structure)


def _kernels(structure: Structure, name: str | None) -> str | None:
    denoising = isinstance(structure, Denoising) and len(structure.spatial_shape) > 1
    if name == "triton" and denoising and find_spec("triton"):
        return "_cuda.denoising"
    if name != "numba" or structure.problem.device.type != "cpu":
        return None
    if denoising:
        return "_cpu.denoising"
    if isinstance(structure, Adjoint):
        return "_cpu.denoising.adjoint"
    return "_cpu.sparse" if isinstance(structure.problem.A, Matrix) else "_cpu.restoration"
