"""Finds the most specific structure that a problem has."""

from torchpdhg._saddle.denoising import Denoising
from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.structure import Structure


def structure_of(problem: Problem) -> Structure:
    if problem._structure is not None:
        return problem._structure(problem)
    return Denoising(problem) if Denoising.matches(problem) else Structure(problem)
