"""The linear models, beside HiGHS, OR-Tools PDLP, scikit-learn, celer and skglm.

Our times are whole `fit` calls. Slow peers run in a process of their own, under a cap.
"""

import multiprocessing
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks._data import text_like
from benchmarks._timing import DATA, fastest, peak_bytes, print_table

LARGE = (72_309, 20_958, 4_000_000)
CAP = 25.0  # seconds that a peer gets
GAP = 1e-6  # of the least-squares models


class Run(NamedTuple):
    seconds: float
    finished: bool = True


def run() -> None:
    X, y = text_like(*LARGE)
    print("\nSparse SVM without intercept, on unit columns. PDLP's time is that of the shortest")
    print("run found whose objective is as low as ours; HiGHS solves exactly.")
    print(f"Here and below, a peer is stopped after {CAP:g} s at most.")
    columns = ["data", "gap", "objective", "iterations", "torchpdhg", "HiGHS", "PDLP"]
    print_table(columns, _svm_rows(X, y))

    print("\nMedian regression with an intercept, on 100,000 × 1,000 with 2 M entries.")
    print_table(["alpha", "gap", "iterations", "torchpdhg", "scikit-learn"], _median_rows())

    print(f"\nLeast squares with an intercept on the large set, all within {GAP:g} of the optimum.")
    print("Each peer has the loosest tolerance, in powers of ten, that gets it there.")
    columns = ["model", "nonzeros", "torchpdhg", "peers", "ours over the fastest"]
    print_table(columns, _least_squares_rows(X, y))

    print("\nThe sparse SVM to a gap of 1e-3 as the rows grow. Peak memory includes the matrix.")
    columns = ["rows", "entries", "ms per iteration", "fit", "matrix", "peak", "peak over matrix"]
    print_table(columns, (_growth_row(factor) for factor in (1, 10)))


def _svm_rows(text: Any, labels: np.ndarray) -> Iterator[list[object]]:
    from torchpdhg.io import read_libsvm
    from torchpdhg.linear_model import SparseSVC

    paths = {tol: DATA / "libsvm" / name for name, tol in [("a1a", 1e-8), ("a9a", 1e-4)]}
    cases = [(path.name, *read_libsvm(path), tol) for tol, path in paths.items() if path.exists()]
    for name, X, y, tol in [*cases, ("text-like", text, labels, 1e-3)]:
        X, model = _unit_columns(X), SparseSVC(fit_intercept=False, tol=tol)
        seconds = _timed(partial(model.fit, X, y))
        goal = model.objective_ * (1 + 1e-8)  # Ours may be exact, which no first-order method is.
        peers = _capped(_highs, X, y), _capped(_pdlp, X, y, goal, timeout=3 * CAP)
        ours = [f"{model.dual_gap_:.0e}", f"{model.objective_:.6f}", model.n_iter_]
        yield [name, *ours, f"{seconds:.3f} s", *(_versus(peer, seconds) for peer in peers)]


def _median_rows() -> Iterator[list[object]]:
    from torchpdhg.linear_model import QuantileRegressor

    X, rng = text_like(100_000, 1_000, 2_000_000)[0], np.random.default_rng(0)
    y = X @ (rng.normal(size=1_000) * (rng.random(1_000) < 0.2)) + rng.standard_t(2, 100_000) / 5
    for alpha in 1e-4, 0.0:
        model = QuantileRegressor(alpha=alpha)
        seconds = _timed(partial(model.fit, X, y))
        peer = _capped(_scikit_learn_median, X, y, alpha)
        gap = f"{model.dual_gap_:.0e}"
        yield [alpha, gap, model.n_iter_, f"{seconds:.2f} s", _versus(peer, seconds)]


def _least_squares_rows(X: Any, y: np.ndarray) -> Iterator[list[object]]:
    import celer
    import skglm
    from sklearn import linear_model

    from torchpdhg.linear_model import Lasso, Ridge

    rows, columns = sparse.csr_matrix(X), sparse.csc_matrix(X)
    largest = abs(X.T @ (y - y.mean())).max() / len(y)

    def error(model: Any) -> float:
        return float(np.square(y - X @ model.coef_ - model.intercept_).sum())

    def lasso(model: Any) -> float:
        return error(model) / (2 * len(y)) + model.alpha * abs(model.coef_).sum()

    def ridge(model: Any) -> float:
        return error(model) + model.alpha * np.square(model.coef_).sum()

    for share in 20, 100:
        kinds = {"celer": celer.Lasso, "skglm": skglm.Lasso, "scikit-learn": linear_model.Lasso}
        peers = {name: kind(largest / share) for name, kind in kinds.items()}
        ours = Lasso(largest / share, tol=GAP)
        yield [f"lasso, α_max/{share}, CSC", *_race(ours, peers, columns, y, lasso)]
    for alpha in 1, 100:
        peers = {
            f"scikit-learn {solver}": linear_model.Ridge(alpha, solver=solver)
            for solver in ("sparse_cg", "lsqr")
        }
        yield [f"ridge, α = {alpha}, CSR", *_race(Ridge(alpha, tol=GAP), peers, rows, y, ridge)]


def _race(
    ours: Any, peers: dict[str, Any], X: Any, y: np.ndarray, objective: Callable[[Any], float]
) -> list[object]:
    seconds, runs = _timed(partial(ours.fit, X, y)), {}
    for name, peer in peers.items():
        with warnings.catch_warnings(action="ignore"):
            if name == "skglm":  # It compiles on its first call.
                peer.fit(X, y)
            for tol in np.logspace(-1, -12, 12):
                spent = fastest(partial(peer.set_params(tol=tol).fit, X, y), repeats=1)[0]
                reached = objective(peer) <= objective(ours) * (1 + GAP)
                if reached or spent > 10 * seconds:
                    break
        if spent < 10 * seconds:
            spent = fastest(partial(peer.fit, X, y), budget=1.0)[0]
        runs[name] = Run(spent, reached)
    others = ", ".join(
        f"{name} {'' if run.finished else 'over '}{run.seconds:.3f} s" for name, run in runs.items()
    )
    ratio = seconds / min(run.seconds for run in runs.values())
    return [np.count_nonzero(ours.coef_), f"{seconds:.3f} s", others, f"{ratio:.1f}x"]


def _growth_row(factor: int) -> list[object]:
    from torchpdhg import problems, solve

    rows, columns, entries = LARGE
    X, y = text_like(factor * rows, columns, factor * entries)
    X = _unit_columns(X)
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    history = solve(problems.sparse_svm(X, y), tol=0, max_iter=60, check_every=20).history
    per_iteration = float(history.seconds.diff()[1:].min()) / 20
    with tempfile.TemporaryDirectory() as folder:
        data, note = Path(folder, "data.npz"), Path(folder, "seconds")
        np.savez(data, X.data, X.indices, X.indptr, y)
        setup = f"""
import pathlib, time, numpy, scipy.sparse
from torchpdhg.linear_model import SparseSVC
*parts, y = numpy.load({str(data)!r}).values()
X = scipy.sparse.csr_array(tuple(parts), shape={X.shape})
model = SparseSVC(fit_intercept=False, tol=1e-3)
model.fit(X[:200], y[:200])
started = time.perf_counter()"""
        work = f"""model.fit(X, y)
pathlib.Path({str(note)!r}).write_text(f"{{time.perf_counter() - started:.1f}} s")"""
        peak = size + peak_bytes(setup, work)
        memory = [f"{size / 1e6:.0f} MB", f"{peak / 1e6:.0f} MB", f"{peak / size:.1f}x"]
        return [
            f"{len(y):,}",
            f"{X.nnz:,}",
            f"{1e3 * per_iteration:.1f}",
            note.read_text(),
            *memory,
        ]


def _unit_columns(X: Any) -> Any:
    X = X.copy()
    X.data /= np.sqrt(np.bincount(X.indices, X.data**2))[X.indices]
    return X


def _timed(work: Callable[[], object]) -> float:
    work()  # loads the kernels
    return fastest(work)[0]


def _versus(peer: Run, seconds: float) -> str:
    over = "" if peer.finished else "over "
    return f"{over}{peer.seconds:.3g} s ({over}{peer.seconds / seconds:.1f}x)"


def _capped(peer: Callable[..., Run], *arguments: Any, timeout: float = CAP) -> Run:
    """Run a peer in a new process, which can be stopped, and where OR-Tools meets no highspy."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_load_peers)
        try:
            return pool.apply_async(peer, arguments).get(timeout)
        except multiprocessing.TimeoutError:
            return Run(CAP, False)


def _load_peers() -> None:
    import_module("sklearn.linear_model")


def _svm_program(X: Any, y: np.ndarray) -> Any:
    """Return M in: minimise Σz for z = (w⁺, w⁻, slack) ≥ 0 with Mz ≥ 1."""
    signed = sparse.diags_array(y) @ X
    return sparse.csc_matrix(sparse.hstack([signed, -signed, sparse.eye_array(len(y))]))


def _highs(X: Any, y: np.ndarray) -> Run:
    from scipy.optimize import linprog

    M = -_svm_program(X, y)
    solve = partial(linprog, np.ones(M.shape[1]), M, -np.ones(len(y)))
    seconds, result = fastest(solve, budget=1.0)
    return Run(seconds, result.success)


def _pdlp(X: Any, y: np.ndarray, goal: float) -> Run:
    """Time the shortest run, among lengths a third to a half apart, that reaches the goal."""
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    program, M = pdlp.QuadraticProgram(), _svm_program(X, y)
    (height, width), n = M.shape, X.shape[1]
    program.objective_vector, program.constraint_matrix = np.ones(width), M
    program.variable_lower_bounds, program.constraint_lower_bounds = (
        np.zeros(width),
        np.ones(height),
    )
    program.variable_upper_bounds = np.full(width, np.inf)
    program.constraint_upper_bounds = np.full(height, np.inf)
    parameters = solvers_pb2.PrimalDualHybridGradientParams(num_threads=os.cpu_count())
    criteria = parameters.termination_criteria
    criteria.simple_optimality_criteria.eps_optimal_absolute = 0
    criteria.simple_optimality_criteria.eps_optimal_relative = 0
    criteria.time_sec_limit = CAP

    def reaches(iterations: int) -> Run:
        criteria.iteration_limit, started = iterations, time.perf_counter()
        z = pdlp.primal_dual_hybrid_gradient(program, parameters).primal_solution
        seconds, w = time.perf_counter() - started, z[:n] - z[n : 2 * n]
        return Run(seconds, np.maximum(1 - y * (X @ w), 0).sum() + abs(w).sum() <= goal)

    # Its own objective rests on slacks that are not yet feasible, so the true one is checked.
    iterations, failed = 256, Run(0.0, False)
    while not (last := reaches(iterations)).finished:
        if last.seconds > CAP / 3:
            return last
        iterations, failed = 2 * iterations, last
    middle = reaches(3 * iterations // 4) if failed.seconds else last
    return middle if middle.finished else last


def _scikit_learn_median(X: Any, y: np.ndarray, alpha: float) -> Run:
    from sklearn.linear_model import QuantileRegressor

    return Run(fastest(partial(QuantileRegressor(alpha=alpha).fit, X.tocsc(), y), repeats=1)[0])
