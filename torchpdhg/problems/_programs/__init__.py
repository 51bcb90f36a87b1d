"""Linear and convex quadratic programs."""

from torchpdhg.problems._programs._builders import linear_program, quadratic_program
from torchpdhg.problems._programs._model import Model
from torchpdhg.problems._programs._program import Program

__all__ = ["Model", "Program", "linear_program", "quadratic_program"]
