"""The true rate of PDHG on min μx²/2 subject to ax = b, beside what each theory predicts."""

from pathlib import Path

import numpy as np
from benchmarks._timing import print_table

from experiments._figures import new_plot, save
from torchpdhg import theory

_A = 0.03


def rates(mu: float) -> dict[str, float]:
    toy = theory.Toy(mu, _A)
    constants = toy.constants
    return {
        "true rate": toy.exact_rate,
        "metric subregularity": theory.subregularity_rate(constants, toy.subregularity),
        "strong convexity": theory.affine_constraint_rate(constants, mu, mu, _A),
        "quadratic error bound": theory.best_error_bound_rate(constants, toy.error_bound).rate,
        "slow-fast": theory.best_slow_fast_rate(constants, mu, toy.error_bounds).rate,
    }


def run(folder: Path) -> None:
    mus = np.geomspace(1e-6, 1, 49)
    rows = [rates(mu) for mu in mus]
    names = list(rows[0])
    for file, shown in ("toy_earlier.png", names[:3]), ("toy_error_bound.png", names):
        figure, (panel,) = new_plot(f"Toy problem, a = {_A}, τ = σ = 1", "μ", "1 − rate")
        for name, style in zip(shown, ("k-", "C0-", "C1-", "C2--", "C3-."), strict=False):
            panel.loglog(mus, [1 - row[name] for row in rows], style, label=name)
        save(figure, folder / file)
    print_table(
        ["μ", *names],
        ([mu, *(f"{1 - rate:.1e}" for rate in rates(mu).values())] for mu in (0, 1e-3, 0.06, 1)),
    )
