"""The convergence rates of PDHG and RAPDHG that Fercoq proves, and the constants that they need.

A rate ρ is the factor by which one iteration shrinks the squared distance to the saddle points,
in the norm ‖z‖²_V = ‖x‖²/τ + ‖y‖²/σ. Every regularity constant η is meant in that norm.
L is the Lagrangian of `Problem`, G_β is `smoothed_gap`, and z* = (x*, y*) is a saddle point.
"""

from torchpdhg.theory._constants import Constants, optimal_steps
from torchpdhg.theory._estimates import estimate_error_bound, estimate_subregularity
from torchpdhg.theory._rates import (
    BestRate,
    affine_constraint_rate,
    best_error_bound_rate,
    error_bound_rate,
    restart_period,
    strongly_convex_concave_rate,
    subregularity_rate,
)
from torchpdhg.theory._slow_fast import best_slow_fast_rate
from torchpdhg.theory._toy import Toy

__all__ = [
    "BestRate",
    "Constants",
    "Toy",
    "affine_constraint_rate",
    "best_error_bound_rate",
    "best_slow_fast_rate",
    "error_bound_rate",
    "estimate_error_bound",
    "estimate_subregularity",
    "optimal_steps",
    "restart_period",
    "strongly_convex_concave_rate",
    "subregularity_rate",
]
