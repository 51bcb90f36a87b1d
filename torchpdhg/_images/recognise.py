"""Finds total-variation denoising in a problem that was built by hand."""

from torchpdhg._core.problem import Problem
from torchpdhg._core.structure import Structure
from torchpdhg._images.backends import for_denoising
from torchpdhg._images.denoising.in_memory import Denoising


def recognise(problem: Problem) -> Structure | None:
    return Denoising(problem, for_denoising) if Denoising.matches(problem) else None
