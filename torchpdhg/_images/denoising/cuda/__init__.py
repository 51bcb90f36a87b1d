"""Offers the Triton back end for denoising, once it has passed a check on the device."""

from torchpdhg._core.backend import Backend
from torchpdhg._images.denoising.cuda.check import find_differences, variant_of
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.fidelities import L1Fidelity, L2Fidelity
from torchpdhg._triton import checked


def accelerate(structure: Denoising) -> Backend | None:
    task = structure.task
    is_known = task.is_tv_denoising and type(task.fidelity) in (L1Fidelity, L2Fidelity)
    if not is_known or task.bounds or task.grid.spatial_dims == 1:
        return None
    backend = checked(_load, find_differences, variant_of(structure), structure.problem.device)
    return backend(structure) if backend else None


def _load() -> type[Backend]:
    """Import Triton no sooner than this, so that a broken one leads to the fall-back."""
    from torchpdhg._images.denoising.cuda.backend import FusedDenoising

    return FusedDenoising
