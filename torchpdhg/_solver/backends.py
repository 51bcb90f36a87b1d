"""Finds the back end that the user has named."""

from importlib.util import find_spec

from torchpdhg._core.backend import Backend
from torchpdhg._core.structure import Structure
from torchpdhg._solver.compiled import CompiledBackend
from torchpdhg._solver.iteration import TorchBackend


def select_backend(structure: Structure, name: str) -> Backend:
    """Return the named back end; "auto" is the structure's own if it has one, and else torch."""
    if name == "compile":
        return CompiledBackend(structure)
    if name == "triton" and not find_spec("triton"):
        raise ValueError("the triton back end needs Triton; install it, or use backend='auto'")
    backend = structure.accelerate(structure, name)
    if backend is None and name not in ("auto", "torch"):
        problem = structure.problem
        raise ValueError(
            f"the {name} back end has no kernel for {problem!r} on {problem.device}; "
            "use backend='auto'"
        )
    return backend or TorchBackend(structure)
