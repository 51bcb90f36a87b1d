"""The proof of a restoration, from a dual point that is made exactly feasible.

`schedule` decides when to try. `primal` evaluates the objective in float64. `dual` states the dual
problem, and `repair` finds a feasible point of it, with the steps of `metric` and `projection`.
"""
