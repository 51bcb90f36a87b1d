"""Chooses a task's structure and its kernels. Compilers are slow to import, so they load on use."""

from dataclasses import replace

from torchpdhg._core.backend import Backend, wants
from torchpdhg._core.structure import Structure
from torchpdhg._images.denoising import cuda
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.task import Task
from torchpdhg.functions import Box


def solvable(task: Task) -> ImageProblem:
    """State a checked task as a problem that knows its structure."""
    if task.operator is None and task.regularizer.preserves_range and not task.is_plain:
        # Confining x to the data's range keeps the optimum, and makes the gap finite.
        coupled = min(task.regularizer.coupled_axes(task.grid.spatial_dims), task.data.ndim)
        axes, box = tuple(range(-coupled, 0)), task.bounds or Box()
        ends = task.data.amin(axes, keepdim=True), task.data.amax(axes, keepdim=True)
        task = replace(task, bounds=Box(*(box.prox(end, 1.0) for end in ends)))
    problem = ImageProblem(task)
    problem._structure = _structure_if_unchanged
    return problem


def structure_for(problem: ImageProblem, proves: bool = True) -> Structure:
    """A solve whose accuracy is not reported may leave out the proofs that cost time."""
    if problem.task.is_plain:
        return Denoising(problem, for_denoising)
    return Restoration(problem, for_restoration, proves)


def _structure_if_unchanged(problem: ImageProblem) -> Structure | None:
    return structure_for(problem) if problem.is_as_built else None


def for_denoising(structure: Denoising, name: str) -> Backend | None:
    device = structure.problem.device
    if wants("numba", name, device):
        from torchpdhg._images.denoising.cpu import FusedDenoising

        return FusedDenoising(structure)
    return cuda.accelerate(structure) if wants("triton", name, device) else None


def for_restoration(structure: Restoration, name: str) -> Backend | None:
    if not wants("numba", name, structure.problem.device):
        return None
    from torchpdhg._images.restoration.cpu.backend import accelerate

    return accelerate(structure)


def for_adjoint(structure: Adjoint, name: str) -> Backend | None:
    if not wants("numba", name, structure.problem.device):
        return None
    from torchpdhg._images.gradient.cpu import accelerate

    return accelerate(structure)
