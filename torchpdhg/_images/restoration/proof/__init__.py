"""The proof of a restoration, from a dual point that is made exactly feasible.

`prover` makes an attempt when `schedule` says so. It evaluates the objective in float64 (`primal`),
states the `dual`, and looks for a feasible point of it (`repair`, `metric`, `projection`). `limits`
tells where no relative gap can be had.
"""
