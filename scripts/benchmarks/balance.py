"""The automatic steps against the best fixed ratio of τ to σ, in iterations to a proven 1e-4.

The grid has every fidelity and regulariser, with weights from 0.01 to 10, on a 128² picture that is
noisy or blurred. The best ratio is searched for each problem, to a factor of √2 in the primal
weight. Everything is in float64, since in float32 the strongest smoothing stalls at any ratio.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import skimage.data
import torch

from benchmarks._timing import print_table
from torchpdhg import operators, problems
from torchpdhg import regularizers as R
from torchpdhg._images.selection import structure_for
from torchpdhg._solver import run as solver
from torchpdhg._solver.options import Options

SIDE, MOST_ITERATIONS, TARGET = 128, 10_000, 1.5
FIDELITIES, WEIGHTS = ("l2", "l1", "huber", "poisson"), (0.01, 0.1, 1.0, 10.0)


def iterations(
    problem: Any, limit: float, primal_weight: float | None = None
) -> tuple[float, float]:
    """Return the iterations and the last primal weight. The gap ranks those past the limit."""
    structure = structure_for(problem)
    if primal_weight is not None:
        tuning = replace(structure.tuning(precondition=True), primal_weight=primal_weight)
        structure.tuning = lambda precondition: tuning  # type: ignore[method-assign]
    result = solver.run(structure, Options(max_iter=int(limit), balance=primal_weight is None))
    count = int(result.iterations) if result.converged else MOST_ITERATIONS + min(result.gap, 1)
    return float(count), float((result.sigma / result.tau).sqrt().mean())


def fewest_iterations(problem: Any, guess: float, limit: float) -> float:
    """Walk downhill over the powers of √2 times a guess, in ever shorter strides."""
    found: dict[int, float] = {}

    def at(power: int) -> float:
        if power not in found:
            cap = min(limit, 1.2 * min(found.values(), default=limit) + 10)
            found[power] = iterations(problem, cap, guess * 2 ** (power / 2))[0]
        return found[power]

    best = 0
    for stride in 4, 2, 1:
        while (lower := min(best, best - stride, best + stride, key=at)) != best:
            best = lower
    return found[best]


def tasks() -> Iterator[tuple[str, torch.Tensor, Any, Any]]:
    step, generator = 512 // SIDE, torch.Generator().manual_seed(0)
    colour = torch.from_numpy(skimage.data.astronaut()[:: 2 * step, :: 2 * step] / 255).movedim(
        -1, 0
    )
    grey = torch.nn.functional.avg_pool2d(torch.from_numpy(skimage.data.camera()[None] / 255), step)
    blur = operators.Convolution(operators.gaussian_kernel(1.5), (SIDE, SIDE))

    def noisy(image: torch.Tensor, level: float) -> torch.Tensor:
        noise = torch.randn(image.shape, generator=generator, dtype=image.dtype)
        return (image + level * noise).clamp(min=0.01)

    named = [R.TV(), R.AnisotropicTV(), R.HuberTV(), R.TGV()]
    image, same = noisy(grey[0], 0.1), operators.Identity((SIDE, SIDE))
    for regularizer in [*named, R.DirectionalTV(grey[0])]:
        yield "denoising", image, same, regularizer
    yield "denoising, 64² colour", noisy(colour, 0.1), operators.Identity((64, 64)), R.NuclearTV()
    blurred = noisy(blur(grey[0]), 0.02)
    for regularizer in named:
        yield "deblurring", blurred, blur, regularizer


def _row(task: str, data: torch.Tensor, operator: Any, regularizer: R.Regularizer) -> list[object]:
    ratios, unsolved = {}, 0
    for fidelity in FIDELITIES:
        for weight in WEIGHTS:
            model = dict(fidelity=fidelity, regularizer=regularizer)
            problem = problems.restoration(data, operator, weight, **model)
            automatic, last = iterations(problem, MOST_ITERATIONS)
            if automatic >= MOST_ITERATIONS:
                unsolved += 1
                continue
            best = fewest_iterations(problem, last, min(2 * automatic + 10, MOST_ITERATIONS))
            best = min(best, 2 * automatic + 10)
            name = f"{fidelity}, {weight:g}: {automatic:.0f} for {best:.0f}"
            ratios[name] = max(automatic, 10) / max(best, 10)  # The first check is after ten.
    values, worst = np.array(list(ratios.values())), max(ratios, key=ratios.__getitem__)
    mean = math.exp(np.log(values).mean())
    cells = [f"{mean:.2f}x", f"{ratios[worst]:.2f}x, {worst}", (values > TARGET).sum(), unsolved]
    return [task, type(regularizer).__name__, *cells]


def run() -> None:
    torch.set_num_threads(1)
    header = ["task", "regulariser", "mean", "worst", f"over {TARGET}x", "unsolved at 10,000"]
    print_table(header, (_row(*task) for task in tasks()))
