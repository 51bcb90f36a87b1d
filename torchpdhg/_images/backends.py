"""The kernels that each structure is offered. Compilers are slow to import, so they load on use."""

from torchpdhg._core.backend import Backend, wants
from torchpdhg._images.denoising import cuda
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._images.restoration.certificate import Restoration


def for_denoising(structure: Denoising, name: str) -> Backend | None:
    device = structure.problem.device
    if len(structure.spatial_shape) == 1:
        return None
    if wants("numba", name, device):
        from torchpdhg._images.denoising.cpu.backend import FusedDenoising

        return FusedDenoising(structure)
    return cuda.accelerate(structure) if wants("triton", name, device) else None


def for_restoration(structure: Restoration, name: str) -> Backend | None:
    if not wants("numba", name, structure.problem.device):
        return None
    from torchpdhg._images.restoration.cpu.backend import FusedRestoration

    return FusedRestoration(structure)


def for_adjoint(structure: Adjoint, name: str) -> Backend | None:
    if not wants("numba", name, structure.problem.device):
        return None
    from torchpdhg._images.gradient.cpu import accelerate

    return accelerate(structure)
