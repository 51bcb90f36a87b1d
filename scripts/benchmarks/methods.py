"""The iterations that each method needs on each structure: the evidence for `method="auto"`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import sparse
from skimage import data

from benchmarks._data import text_like
from benchmarks._timing import DATA, print_table
from torchpdhg import Problem, io, problems, solve
from torchpdhg.functions import L1, Equality, Hinge, SquaredL2
from torchpdhg.operators import Convolution, gaussian_kernel

_LIMIT = 20_000
_METHODS: dict[str, dict[str, Any]] = {
    "pdhg": dict(method="pdhg"),
    "pdhg, relaxed": dict(method="pdhg", relaxation=1.8),
    "apdhg": dict(method="apdhg"),
    "rapdhg, 200": dict(method="rapdhg", restart_every=200),
    "rapdhg": dict(method="rapdhg"),
    "halpern": dict(method="halpern"),
}
Cases = Iterator[tuple[str, Problem, float]]


def images() -> Cases:
    rng, clean = np.random.default_rng(0), data.camera()[::4, ::4] / 255
    impulses = np.where(rng.random(clean.shape) < 0.2, rng.integers(0, 2, clean.shape), clean)
    noise = rng.normal(size=clean.shape)
    blur = Convolution(gaussian_kernel(1.5), clean.shape)
    blurred = blur(torch.from_numpy(clean)).numpy() + 0.01 * noise
    yield "TV-L1 denoising", problems.denoising(impulses), 1e-4
    yield "ROF denoising", problems.denoising(clean + 0.1 * noise, fidelity="l2"), 1e-4
    yield "TV deblurring", problems.restoration(blurred, blur, 0.002), 1e-3


def regressions() -> Cases:
    X, y = text_like(2000, 500, 40_000)
    yield "sparse SVM", problems.sparse_svm(X, y), 1e-4
    yield "quantile regression", problems.quantile_regression(X, X @ y[:500] + y, 1e-3), 1e-4
    yield "lasso", problems.lasso(X, y, 1e-4), 1e-6
    yield "ridge", problems.ridge(X, y, 0.1), 1e-6


def programs() -> Cases:
    for name in "afiro", "blend", "sc105":
        if (file := DATA / "netlib" / f"{name}.mps").is_file():
            yield f"linear program `{name}`", io.read_mps(file), 1e-6
    rng = np.random.default_rng(0)
    A, root = (sparse.random_array((m, 200), density=0.05, random_state=rng) for m in (100, 50))
    arguments = root.T @ root, rng.normal(size=200), A, A @ rng.random(200)
    yield "quadratic program", problems.quadratic_program(*arguments, bounds=(0, 10)), 1e-6


def plain_problems() -> Cases:
    rng = np.random.default_rng(0)
    A, noise = rng.normal(size=(100, 300)) / 10, rng.normal(size=100) / 10
    b = A @ (rng.normal(size=300) * (rng.random(300) < 0.1))
    loss, hinge = SquaredL2(offset=b + noise), Hinge(labels=np.sign(b))
    yield "`Problem`: ‖x‖₁ with Ax = b", Problem(L1(), Equality(b), A), 1e-6
    yield "`Problem`: ℓ1 + hinge", Problem(L1(0.5), hinge, A), 1e-6
    yield "`Problem`: ℓ2² + hinge", Problem(SquaredL2(), hinge, A), 1e-6
    yield "`Problem`: ℓ1 + ℓ2²", Problem(L1(0.02), loss, A), 1e-6
    yield "`Problem`: ℓ2² + ℓ2²", Problem(SquaredL2(0.01), loss, A), 1e-6


def row(name: str, problem: Problem, tol: float) -> list[str]:
    def count(**options: Any) -> tuple[str, str]:
        result = solve(problem, tol=tol, max_iter=_LIMIT, **options)
        return f"{int(result.iterations):,}" if result.converged else "–", result.method

    # Smooth terms leave no room for that much relaxation.
    room = {} if problem.f2 is None else {"pdhg, relaxed": dict(method="pdhg", relaxation=1.4)}
    counts = [count(**options)[0] for options in (_METHODS | room).values()]
    return [name, f"{tol:.0e}", *counts, "{} ({})".format(*count())]


def run() -> None:
    print(f"\nIterations with automatic steps; a dash is more than {_LIMIT:,}.")
    groups = images(), regressions(), programs(), plain_problems()
    print_table(
        ["problem", "tol", *_METHODS, "auto"], (row(*case) for group in groups for case in group)
    )
