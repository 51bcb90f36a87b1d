"""Linear operators with their adjoints and norms."""

from torchpdhg.operators._algebra import Identity, Stack
from torchpdhg.operators._base import LinearOperator
from torchpdhg.operators._custom import Custom
from torchpdhg.operators._dot_test import dot_test
from torchpdhg.operators._gradient import Gradient
from torchpdhg.operators._matrix import Matrix

__all__ = ["Custom", "Gradient", "Identity", "LinearOperator", "Matrix", "Stack", "dot_test"]
