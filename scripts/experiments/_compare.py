"""The comparison that the paper makes on each of its larger problems."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks._timing import print_table

from experiments._figures import first_below, new_plot, save
from torchpdhg import Problem, Result, solve


def compare(
    problem: Problem, title: str, path: Path, levels: Sequence[float], **options: Any
) -> dict[str, Result]:
    """Plot PDHG and RAPDHG at τ = σ beside the defaults, and print when each gap is reached."""
    step = 0.99 / problem.A.norm()
    methods: dict[str, dict[str, Any]] = {
        "PDHG": dict(method="pdhg", tau=step, sigma=step),
        "RAPDHG, adaptive": dict(method="rapdhg", tau=step, sigma=step),
        "torchpdhg's defaults": {},
    }
    figure, panels = new_plot(
        title, "iterations", "self-centred smoothed gap, relative", "proven relative gap"
    )
    results = {}
    for (name, method), style in zip(methods.items(), ("-", "--", "-"), strict=True):
        results[name] = result = solve(problem, stop="smoothed_gap", **method, **options)
        history = result.history
        for panel, errors in zip(panels, (history.residual, history.gap), strict=True):
            panel.plot(history.iterations, errors, style, label=name)
    save(figure, path)
    print(f"\n{title}: iterations to a proven relative gap")
    print_table(
        ["method", *(f"{level:.0e}" for level in levels), "last objective"],
        (
            [
                name,
                *(first_below(r.history.iterations, r.history.gap, level) for level in levels),
                f"{float(r.objective):.6f}",
            ]
            for name, r in results.items()
        ),
    )
    return results
