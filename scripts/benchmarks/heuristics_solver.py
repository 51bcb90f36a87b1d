"""What each heuristic of the solver and of programs buys: the cost of switching it off."""

import csv
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse
from skimage import data

from benchmarks._ablation import Case, Heuristic, report
from benchmarks._data import text_like
from benchmarks._timing import DATA
from torchpdhg import Problem, io, linear_model, problems, solve
from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure
from torchpdhg._programs.data import ProgramData
from torchpdhg._programs.program import Program
from torchpdhg.functions import L1, L21, Box, Equality, Hinge, Linear, SquaredL2
from torchpdhg.operators import Convolution, Gradient, gaussian_kernel

Cases = Iterator[tuple[str, Case]]
Switch = tuple[str, str, Any, dict[str, Case]]  # a name, what to replace, by what, and the cases
_WRONG = 100  # An objective this many times `tol` from the optimum is a wrong answer.
_SMALL_NETLIB = ("adlittle", "afiro", "blend", "boeing2", "israel", "sc105")
_HARD_NETLIB: dict[str, float | str] = {
    "modszk1": 320.61972906,
    "pilot4": -2581.1392589,
    "klein3": "infeasible",
    "vol1": "infeasible",
}


def case(
    build: Callable[[], Problem],
    tol: float,
    max_iter: int,
    expected: float | str = "converged",
    **options: Any,
) -> Case:
    """`expected` is the optimum, or else the status that is right."""

    def iterations() -> float:
        result = solve(build(), tol=tol, max_iter=max_iter, **options)
        if isinstance(expected, str):
            right = result.status == expected
        else:
            error = abs(float(result.objective) - expected)
            right = bool(result.converged) and error <= _WRONG * tol * (abs(expected) or 1)
        return int(result.iterations) if right else math.inf

    return iterations


def program(model: ProgramData, expected: float | str, max_iter: int = 100_000) -> Case:
    return case(partial(Program, model, torch.device("cpu")), 1e-6, max_iter, expected)


def highs(model: ProgramData) -> float | str:
    """Return the optimum of a linear program, or its status if it has none."""
    rows = optimize.LinearConstraint(model.A, model.row_lower, model.row_upper)
    bounds, options = optimize.Bounds(model.lower, model.upper), {"presolve": False}
    answer = optimize.milp(model.c, constraints=rows, bounds=bounds, options=options)
    if answer.success:
        return answer.fun + model.constant
    return {2: "infeasible", 3: "unbounded"}[answer.status]


def rescaled(model: ProgramData, seed: int) -> ProgramData:
    """Return the same program with each row and column in a unit between 1e-3 and 1e3."""
    rng = np.random.default_rng(seed)
    rows, columns = (10 ** rng.uniform(-3, 3, size) for size in model.A.shape)
    return replace(
        model,
        A=(model.A * rows[:, None] * columns).tocsr(),
        Q=None if model.Q is None else (model.Q * columns[:, None] * columns).tocsr(),
        c=model.c * columns,
        row_lower=model.row_lower * rows,
        row_upper=model.row_upper * rows,
        lower=model.lower / columns,
        upper=model.upper / columns,
    )


def with_column(model: ProgramData, column: Any, cost: float, upper: float) -> ProgramData:
    return replace(
        model,
        A=sparse.hstack([model.A, column], format="csr"),
        c=np.append(model.c, cost),
        lower=np.append(model.lower, 0),
        upper=np.append(model.upper, upper),
    )


def netlib() -> Cases:
    """Netlib's programs, and the small ones in disguises that keep the optimum."""
    if not (table := DATA / "netlib" / "optimal_values.csv").is_file():
        return
    for seed, row in enumerate(csv.DictReader(table.read_text().splitlines())):
        name, model = row["name"], io.read_mps(table.with_name(f"{row['name']}.mps")).model
        optimum = float(row["netlib_readme_optimum"]) + model.constant
        yield f"`{name}`", program(model, optimum, 200_000)
        if name not in _SMALL_NETLIB:
            continue
        (m, n), rng = model.A.shape, np.random.default_rng(seed)
        filled = np.diff(model.A.indptr) > 0  # In an empty row, noise would be a constraint.
        noise = 1e-16 * (rng.random((m, n)) < 0.05) * filled[:, None]
        disguises = {
            "rescaled": rescaled(model, seed),
            "noisy": replace(model, A=sparse.csr_array(model.A + noise)),
            "big bounds": replace(model, upper=np.minimum(model.upper, 1e12)),
            "big cost": with_column(model, sparse.eye_array(m, 1), 1e10, np.inf),
        }
        for disguise, changed in disguises.items():
            yield f"`{name}`, {disguise}", program(changed, optimum)
        yield f"`{name}`, tiny costs", program(replace(model, c=model.c / 1e6), optimum / 1e6)
        idle = with_column(model, sparse.csr_array((m, 1)), -1e-6, 1e6 * abs(optimum))
        yield f"`{name}`, empty column", program(idle, optimum - abs(optimum))


def hard() -> Cases:
    for name, expected in _HARD_NETLIB.items():
        if (path := DATA / "netlib-hard" / f"{name}.mps").is_file():
            yield f"`{name}`", program(io.read_mps(path).model, expected, 300_000)


def lopsided() -> Cases:
    """Tiny programs with one entry far larger than the others."""
    for large in 1e6, 1e12:
        sides = [-1, 0, large]
        build = partial(problems.linear_program, [1, -1], [[-1, 0], [1, 0], [0, 1]], sides)
        yield f"infeasible beside {large:g}", case(build, 1e-6, 50_000, "infeasible")
        f, g = Box(0, large) + Linear([-1, -2]), Box(-large, [4, 6])
        build = partial(Problem, f, g, [[1, 1], [1, 3]], dtype=torch.float32)
        yield f"float32 bounds of {large:g}", case(build, 1e-4, 3000, -5.0)
    A = [[0.875, 0, 0], [0, -0.25, -0.5], [0, 0.125, 0]]
    for cost in 49_152, 200_001, 700_001:
        f = Box([-4, -np.inf, -np.inf], [4, np.inf, 16]) + Linear([-2, -cost, 0])
        build = partial(Problem, f, Box(None, [0, 18.5, -0.25]), A, dtype=torch.float32)
        yield f"float32 cost of {cost}", case(build, 1e-4, 3000, 2.0 * cost)


def random_programs() -> Cases:
    rng = np.random.default_rng(0)
    for m, n, density in (30, 50, 1.0), (100, 200, 0.05), (300, 400, 0.6), (400, 300, 0.02):
        A = sparse.random_array((m, n), density=density, rng=rng, data_sampler=rng.standard_normal)
        b = A @ rng.random(n) + rng.random(m)
        model = problems.linear_program(rng.normal(size=n), A, b, bounds=(0, 10)).model
        yield f"random LP {m} × {n}", program(model, highs(model))
        yield f"random LP {m} × {n}, rescaled", program(rescaled(model, m), highs(model))
    A, x = rng.normal(size=(5, 10)), 1e6 * rng.random(10)
    A -= np.outer(A @ x, x) / (x @ x)
    costs, bounds = 1e6 * rng.normal(size=5) @ A, np.outer(x, (0.5, 2))
    cancelling = partial(problems.linear_program, costs, A_eq=A, b_eq=np.zeros(5), bounds=bounds)
    yield "LP whose costs cancel", case(cancelling, 1e-8, 20_000)
    for index in range(15):
        m, n = rng.integers(2, 8, 2)
        c, A, b = (rng.integers(-3, 4, size) * (rng.random(size) < 0.7) for size in (n, (m, n), m))
        bounds = np.array([(0, np.inf), (-np.inf, np.inf), (-2, 3)])[rng.integers(0, 3, n)]
        model = problems.linear_program(c, A, b + 1, bounds=bounds).model
        yield f"tiny LP {index}", program(rescaled(model, index), highs(model), 20_000)


def without_solution() -> Cases:
    for path in sorted((DATA / "netlib-infeasible").glob("*.mps")):
        yield f"`{path.stem}`", program(io.read_mps(path).model, "infeasible")
    for name in _SMALL_NETLIB:
        if not (path := DATA / "netlib" / f"{name}.mps").is_file():
            continue
        model = io.read_mps(path).model
        optimum = float(highs(model))
        cut = replace(
            model,
            A=sparse.vstack([model.A, sparse.csr_array(model.c[None])], format="csr"),
            row_lower=np.append(model.row_lower, -np.inf),
            row_upper=np.append(model.row_upper, optimum - 0.1 * abs(optimum)),
        )
        yield f"`{name}`, optimum cut off", program(cut, "infeasible")
        if highs(opposite := replace(model, c=-model.c)) == "unbounded":
            yield f"`{name}`, maximised", program(opposite, "unbounded")
    rng = np.random.default_rng(0)
    for index in range(4):  # The ray is (1, 1, 0, ..., 0).
        root, A, c = rng.normal(size=(4, 8)), rng.normal(size=(3, 8)), rng.normal(size=8)
        root[:, :2], A[:, 1], c[:2] = 0, -A[:, 0], -1
        model = problems.quadratic_program(root.T @ root, c, A_eq=A, b_eq=A @ rng.random(8)).model
        yield f"unbounded QP {index}", program(model, "unbounded", 5000)


def quadratic_programs() -> Cases:
    rng = np.random.default_rng(0)
    for rank, curvature in (60, 1.0), (15, 1.0), (60, 1e3), (60, 1e-2):
        root, A = rng.normal(size=(rank, 60)) / 8, rng.normal(size=(25, 60))
        Q, c, b = curvature * root.T @ root, rng.normal(size=60), A @ rng.random(60)
        problem = problems.quadratic_program(Q, c, A[10:], b[10:], A[:10], b[:10], (0, 1))
        optimum, name = _optimum(problem), f"QP of rank {rank} × {curvature:g}"
        yield name, program(problem.model, optimum, 5000)
        yield f"{name}, rescaled", program(rescaled(problem.model, rank), optimum, 5000)
    Q = np.diag(np.logspace(-3, 3, 60))
    problem = problems.quadratic_program(Q, c, A_eq=A, b_eq=b)
    yield "QP of mixed curvature", program(problem.model, _optimum(problem), 5000)


def build_by_hand(kind: str, cost: float, size: float) -> Problem:
    """Return a problem whose objective is multiplied by `cost`, and whose solution by `size`."""
    rng = np.random.default_rng(0)
    A, costs = rng.normal(size=(20, 40)) / 5, rng.random(40) + 0.1
    b = A @ (rng.random(40) * (rng.random(40) < 0.2))
    tall, target = rng.normal(size=(40, 10)) / 5, rng.normal(size=40)
    uneven = A * 10 ** rng.uniform(-2, 2, 40)
    slope, curvature = cost / size, cost / size**2
    loss = SquaredL2(curvature, b * size)
    match kind:
        case "LP":
            return Problem(Box(0, np.inf) + Linear(costs * slope), Equality(b * size), A)
        case "inequalities":
            return Problem(Linear(costs[:10] * slope), Box(-size, size), tall)
        case "basis pursuit":
            return Problem(L1(slope), Equality(b * size), uneven)
        case "lasso":
            return Problem(L1(0.02 * slope), loss, A)
        case "SVM":
            return Problem(SquaredL2(curvature), Hinge(cost, labels=np.sign(b)), A / size)
        case "f2":
            return Problem(Box(0, np.inf), Equality(0.0), A, f2=SquaredL2(curvature, target * size))
        case "g2":
            return Problem(None, L1(slope, target * size), tall, g2=SquaredL2(curvature))
    return Problem(None, [loss, L1(0.05 * slope)], [10 * A, Gradient(40)])


def hand_built() -> Cases:
    for kind in "LP", "inequalities", "basis pursuit", "lasso", "SVM", "f2", "g2", "stack":
        optimum = _optimum(build_by_hand(kind, 1.0, 1.0))
        for cost, size in (1, 1), (1e10, 1), (1, 1e8):
            build = partial(build_by_hand, kind, cost, size)
            yield f"{kind} in units {cost:g}, {size:g}", case(build, 1e-5, 3000, optimum * cost)


def free() -> Cases:
    """Larger problems that offer no gap."""
    rng, clean = np.random.default_rng(0), data.camera()[::8, ::8] / 255
    blur = Convolution(gaussian_kernel(1.5), clean.shape)
    blurred = blur(torch.from_numpy(clean)).numpy() + 0.01 * rng.normal(size=clean.shape)
    terms = [SquaredL2(offset=blurred), L21(0.005, dim=0)]
    build = partial(Problem, None, terms, [blur, Gradient(clean.shape)])
    yield "deblurring by hand", case(build, 1e-4, 20_000)
    A = sparse.random_array((1000, 2000), density=0.005, rng=rng)
    f, g = Box(0, 10) + Linear(rng.normal(size=2000)), Box(None, A @ rng.random(2000))
    yield "LP 1000 × 2000", case(partial(Problem, f, g, A), 1e-4, 20_000)


def unscaled() -> Cases:
    """Without preconditioning, the first primal weight is far off."""
    for kind in "LP", "inequalities":
        optimum = _optimum(build_by_hand(kind, 1.0, 1.0))
        for cost in 1e-8, 1e-4, 1e4, 1e6:
            build = partial(build_by_hand, kind, cost, 1.0)
            poor = case(build, 1e-4, 5000, optimum * cost, precondition=False)
            yield f"unscaled {kind} × {cost:g}", poor


def images() -> Cases:
    """Their gap is a proof, so they need no reference."""
    rng = np.random.default_rng(0)
    for step in 4, 16:
        clean = data.camera()[::step, ::step] / 255
        noise = rng.normal(size=clean.shape)
        impulses = np.where(rng.random(clean.shape) < 0.2, noise > 0, clean).astype(np.float32)
        blur = Convolution(gaussian_kernel(1.5), clean.shape)
        blurred = blur(torch.from_numpy(clean)).numpy() + 0.01 * noise
        builders = {}
        for weight in 0.6, 2.0, 6.0:
            builders[f"TV-L1 {weight}"] = partial(problems.denoising, impulses, weight)
        builders["anisotropic TV-L1"] = partial(
            problems.denoising, impulses, 1.0, regularizer="anisotropic_tv"
        )
        for weight in 0.03, 0.1, 0.5:
            noisy = clean + 0.1 * noise
            builders[f"ROF {weight}"] = partial(problems.denoising, noisy, weight, fidelity="l2")
        for weight in 0.002, 0.02:
            deblur = partial(problems.restoration, blurred, blur, weight, bounds=(0, 1))
            builders[f"deblurring {weight}"] = deblur
        for name, build in builders.items():
            yield f"{name} at {len(clean)}²", case(build, 1e-4, 20_000)
            if step == 16 and name in ("TV-L1 0.6", "ROF 0.5"):
                yield f"{name}, all checked", case(build, 1e-4, 1500, check_every=1)


def nearly_flat() -> Cases:
    """TV-L1 in float32, with weights that leave little of a small image."""
    for name, clean in ("crop", data.camera()[100:132, 200:232]), ("moon", data.moon()[::4, ::4]):
        for seed, weight in enumerate((5, 10, 20, 20)):
            rng = np.random.default_rng(seed)
            noisy = np.where(rng.random(clean.shape) < 0.1, rng.random(clean.shape), clean / 255)
            build = partial(problems.denoising, noisy.astype(np.float32), weight)
            yield f"{name} {seed}, weight {weight}", case(build, 1e-4, 50_000)


def stalling() -> Cases:
    """Tolerances that float32 cannot reach, where the right end is to say so."""
    kept = np.random.default_rng(0).random((16, 16)) < 0.5
    image = np.float32(data.camera()[::32, ::32] / 255 + 3)
    for weight in 0.1, 0.2, 0.3, 0.5:
        build = partial(problems.denoising, image, weight, fidelity="l2", mask=kept)
        yield f"stalling ROF {weight}", case(build, 1e-7, 50_000, "stalled")
    noise = 0.1 * np.random.default_rng(0).normal(size=(32, 32))
    image = np.float32(data.camera()[::16, ::16] / 255 + noise)
    for weight, offset in (3, 100), (300, 0):
        build = partial(problems.denoising, image + offset, weight)
        yield f"stalling TV-L1 {weight}", case(build, 1e-7, 50_000, "stalled")


def regressions() -> Cases:
    X, y = text_like(1000, 300, 15_000)
    target = X @ y[:300] + y
    yield "sparse SVM", case(partial(problems.sparse_svm, X, y), 1e-4, 50_000)
    yield "quantile", case(partial(problems.quantile_regression, X, target, 1e-3), 1e-4, 50_000)
    yield "lasso", case(partial(problems.lasso, X, y, 1e-4), 1e-6, 50_000)
    yield "ridge", case(partial(problems.ridge, X, y, 0.1), 1e-6, 50_000)
    estimators = linear_model.Lasso(1e-4), linear_model.QuantileRegressor(alpha=1e-3)
    for estimator in estimators:
        yield type(estimator).__name__, partial(_fit, estimator, X, target)


def _fit(estimator: Any, X: Any, y: np.ndarray) -> float:
    return float(np.max(estimator.fit(X, y).n_iter_))


def _optimum(problem: Problem) -> float:
    result = solve(problem, tol=1e-9)
    assert result.converged
    return float(result.objective)


def _every_tenth(loop: Any, iterations: int) -> int:
    return 10


def _plain_start(structure: Any) -> Point:
    model = structure.problem.model
    x = torch.from_numpy(np.zeros_like(model.c).clip(model.lower, model.upper))
    return Structure.start(structure)._replace(x=x)


def solver_heuristics(lps: dict[str, Case]) -> list[Switch]:
    own, poor = dict(hand_built()), dict(unscaled())
    pictures, flat, stalls = dict(images()), dict(nearly_flat()), dict(stalling())
    fits = dict(regressions())
    halpern, balance = "_solver.methods.halpern.", "_solver.balance."
    return [
        ("preconditioning of a `Problem`", "_core.structure.choose_scaling", lambda _: None, own),
        ("its first primal weight", "_core.structure.first_primal_weight", lambda *_: 1.0, own),
        ("restart on a fallen residual", halpern + "_SUFFICIENT", 0.0, lps),
        ("restart after a fifth of the solve", halpern + "_LONGEST_SHARE", 1.0, lps | fits),
        ("plain step every twentieth", "_solver.methods.pdhg._PLAIN_EVERY", 10**9, flat),
        ("hand-over to Halpern", "_solver.plan.Plan.successor", lambda _, method, k: method, flat),
        ("its damped reflection", "_solver.plan._DAMPED_REFLECTION", 2.0, flat),
        (
            "update when one variable moves",
            balance + "distance.DistanceBalance._ONE_SIDED",
            1.0,
            poor,
        ),
        (
            "no update that follows rounding",
            balance + "distance.DistanceBalance._against_rounding",
            lambda _, change, *lengths: change,
            dict(lopsided()) | dict(hard()),
        ),
        ("leniency to the worst entry", "_core.general._LENIENCY", 1.0, own | dict(free())),
        ("falling limit of the updates", balance + "base._PATIENCE", math.inf, pictures),
        ("no update on a rounded gap", balance + "gap.GapBalance._ROUNDINGS", 0, stalls),
        ("end of the target's fall", balance + "gap.GapBalance._DECAY_ENDS", math.inf, stalls),
        ("growing spacing of checks", "_solver.loop.Loop._block_length", _every_tenth, fits | flat),
    ]


def program_heuristics(lps: dict[str, Case]) -> list[Switch]:
    qps, unsolvable = dict(quadratic_programs()), dict(without_solution())

    def having(*words: str) -> dict[str, Case]:
        return {name: each for name, each in lps.items() if any(word in name for word in words)}

    published = {name: each for name, each in lps.items() if name.endswith("`")}
    made_up, dense = having("LP"), having("300 × 400")
    polish, difficult = "_programs.polish.", dict(hard())
    noisy, big, empty = having("noisy"), having("big"), having("empty column")
    units, program, conditions = "_programs.units.", "_programs.program.", "_programs.conditions."
    return [
        ("Ruiz's rounds", "operators._equilibrate._RUIZ_ROUNDS", 0, lps),
        ("geometric scaling", units + "_REWEIGHINGS", 0, lps),
        ("its disregard of tiny entries", units + "_NEGLIGIBLE", 1e-25, noisy),
        ("scaling with Q", units + "_scale_with_q", lambda _, *factors: factors, qps),
        ("first primal weight of a program", units + "_primal_weight", lambda *_: 1.0, lps | qps),
        ("its disregard of outliers", units + "_OUTLIER", 1e100, big),
        ("start of a variable in no row", program + "ProgramStructure.start", _plain_start, empty),
        ("dense products", program + "_DENSE_SHARE", 2.0, dense),
        ("rarer checks of a small program", program + "_CHECK_WORK", 0.0, published),
        ("far bounds count as absent", conditions + "_FAR", 1e100, big),
        ("errors relative to the variables", conditions + "_OF_VARIABLES", 1e-300, made_up),
        ("errors relative to cancelling terms", conditions + "_OF_TERMS", 0.0, made_up),
        ("spacing of the searches for a ray", "_solver.loop._SEARCH_GROWTH", 1.0, published),
        ("the move as a ray", program + "_candidate_rays", lambda now, _: [now], unsolvable),
        ("the point as a ray", program + "_candidate_rays", _move_only, unsolvable),
        ("dropping a ray's tiny entries", conditions + "_NEGLIGIBLE", 0.0, unsolvable),
        ("rays that are exact in each entry", conditions + "_EXACT", -1, dict(lopsided())),
        ("polishing a solution", polish + "_SOLUTION_SHARE", 0.0, published | difficult),
        ("polishing a ray", polish + "_RAY_SHARE", 0.0, unsolvable | difficult),
    ]


def _move_only(point: Point, earlier: Point | None) -> list[Point]:
    return [] if earlier is None else [point.minus(earlier)]


def run() -> None:
    lps = dict(netlib()) | dict(random_programs())
    switches = solver_heuristics(lps) + program_heuristics(lps)
    report([Heuristic(name, {at: off}, cases) for name, at, off, cases in switches if cases])
