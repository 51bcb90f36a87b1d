"""Chooses a task's structure and its kernels. Compilers are slow to import, so they load on use."""

from dataclasses import replace

from torchpdhg._core.backend import Backend, wants
from torchpdhg._core.structure import Structure
from torchpdhg._images.denoising.fused import FusedDenoising
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._images.gradient.fused import FusedAdjoint
from torchpdhg._images.kernels.launcher import knows
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.restoration.fused import FusedRestoration
from torchpdhg._images.restoration.iteration import Iteration
from torchpdhg._images.restoration.nested import NestedBackend
from torchpdhg._images.restoration.orthogonal import OrthogonalProx
from torchpdhg._images.task import Task
from torchpdhg._images.trial import image_problem, kind_of, trial_structure
from torchpdhg._solver.comparison import find_differences, trial_steps
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._triton.check import passes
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
        return Denoising(problem, accelerate)
    return Restoration(problem, accelerate, proves)


def _structure_if_unchanged(problem: ImageProblem) -> Structure | None:
    return structure_for(problem) if problem.is_as_built else None


def accelerate(structure: Denoising | Restoration | Adjoint, name: str) -> Backend | None:
    """Return the back end that `backend=name` asks for, if it is not the plain iteration."""
    backend = _fused_if_known(structure, name)
    if isinstance(structure, Restoration) and structure.is_nested:
        is_available = backend is not None or name in ("auto", "torch")
        return (
            NestedBackend(structure, backend or TorchBackend(structure)) if is_available else None
        )
    return backend


def _fused_if_known(structure: Denoising | Restoration | Adjoint, name: str) -> Backend | None:
    problem = image_problem(structure)
    if wants("numba", name, problem.device) and knows(problem):
        return fused(structure, "numba")
    if wants("triton", name, problem.device) and knows(problem) and _passes_on_cuda(structure):
        return fused(structure, "triton")
    if isinstance(structure, Restoration) and name in ("auto", "torch"):
        return OrthogonalProx.if_possible(structure)
    return None


def _passes_on_cuda(structure: Denoising | Restoration | Adjoint) -> bool:
    from torchpdhg._images.restoration.cuda.operators import operators_pass

    def check() -> list[str]:
        trial = trial_structure(structure)
        return find_differences(fused(trial, "triton"), trial, trial_steps(trial))

    problem = image_problem(structure)
    if not passes(kind_of(structure), problem.device, check):
        return False
    return problem.task.is_plain or operators_pass(problem)


def fused(structure: Structure, name: str) -> Backend:
    iteration = _iteration(name)
    if isinstance(structure, Denoising):
        return FusedDenoising(structure, iteration.launcher)
    if isinstance(structure, Adjoint):
        return FusedAdjoint(structure, iteration)
    assert isinstance(structure, Restoration)
    return FusedRestoration(structure, iteration)


def _iteration(name: str) -> type[Iteration]:
    if name == "numba":
        from torchpdhg._images.restoration.cpu.iteration import SweepIteration

        return SweepIteration
    from torchpdhg._images.restoration.cuda.iteration import TileIteration

    return TileIteration
