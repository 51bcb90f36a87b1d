"""Convex functions with their proximal operators and conjugates.

Unless it says otherwise, a function takes a tensor x of any shape, and each of its parameters is a
number, or an array or tensor that broadcasts against x. A batch may so have its own parameters for
each sample. Values are summed in float64.
"""

from torchpdhg.functions._base import Function
from torchpdhg.functions._box import Box, Equality
from torchpdhg.functions._calculus import Conjugate
from torchpdhg.functions._custom import Custom
from torchpdhg.functions._elastic_net import ElasticNet
from torchpdhg.functions._hinge import Hinge
from torchpdhg.functions._huber import Huber
from torchpdhg.functions._l1 import L1
from torchpdhg.functions._l21 import L21
from torchpdhg.functions._linear import Linear, Zero
from torchpdhg.functions._pinball import Pinball
from torchpdhg.functions._poisson import Poisson
from torchpdhg.functions._prox_test import prox_test
from torchpdhg.functions._quadratic import Quadratic
from torchpdhg.functions._separable_sum import SeparableSum
from torchpdhg.functions._squared_l2 import SquaredL2

__all__ = [
    "L1",
    "L21",
    "Box",
    "Conjugate",
    "Custom",
    "ElasticNet",
    "Equality",
    "Function",
    "Hinge",
    "Huber",
    "Linear",
    "Pinball",
    "Poisson",
    "Quadratic",
    "SeparableSum",
    "SquaredL2",
    "Zero",
    "prox_test",
]
