"""The gradient of the exact solution, in memory that does not depend on the iterations.

The derivative depends on where the solution is flat, which a solve settles later than it settles
the picture. So the backward pass solves again, more tightly, and then solves the adjoint problem.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Structure, Tuning
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._images.gradient.adjoint import Linearisation, recording
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.reading import Call
from torchpdhg._images.selection import for_adjoint, solvable, structure_for
from torchpdhg._images.task import Task
from torchpdhg._images.values import checked, recorded
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Result
from torchpdhg._solver.run import full_precision, run
from torchpdhg._tensors import widest_dtype


class _Effort(NamedTuple):
    """How hard the backward pass works."""

    solution: float  # its tolerance, over `tol`
    adjoint: float  # its tolerance, over √tol: a gap is quadratic in the error
    patience: int  # The tighter solve stops at this many times the iterations that `tol` took.


# These give gradients within about 1%. Looser ones make the backward pass little faster.
_EFFORTS = {torch.float32: _Effort(1e-3, 0.2, 8), torch.float64: _Effort(1e-5, 0.02, 40)}
# Below these tolerances, rounding would stall the two solves.
_TIGHTEST_SOLUTION = {torch.float32: 1e-5, torch.float64: 1e-12}
_TIGHTEST_ADJOINT = {torch.float32: 1e-4, torch.float64: 1e-7}
_USUAL_TOL = 1e-4  # stands in for tol=0 where the steps are chosen
_LEAST_ITERATIONS = 50  # what `patience` multiplies, at least
_PIXELS_AT_ONCE = {"cpu": 2**20}  # More would use the device better, and take more memory.
_PIXELS_AT_ONCE_ON_A_GPU = 2**24


def gradients(
    read: Callable[..., Call], cotangent: Tensor, given: Sequence[Any], wanted: Sequence[bool]
) -> list[Tensor]:
    """Return the gradient of ⟨cotangent, output⟩ in each wanted argument of `read`."""
    with recording(), full_precision(cotangent.device):
        pairs = list(zip(given, wanted, strict=True))
        leaves = [t if t is None else t.detach().requires_grad_(needed) for t, needed in pairs]
        call = read(*leaves)
        task = recorded(call.task, call.dtype, call.device)
        image = task.data.new_zeros(()).requires_grad_().expand(task.image_shape)
        (cotangent,) = torch.autograd.grad(call.output(image), image, cotangent)

        sources = {n: t for n, t in vars(task).items() if isinstance(t, Tensor) and t.requires_grad}
        totals = {name: torch.zeros_like(source) for name, source in sources.items()}
        for rows in _pieces(task):
            piece = task if rows is None else task.take(rows)
            found = _gradients_of(piece, list(sources), _take(cotangent, rows), call.options)
            for total, part in zip(totals.values(), found, strict=True):
                _take(total, rows).add_(part)
        chosen: list[Any] = [leaf for leaf, needed in zip(leaves, wanted, strict=True) if needed]
        found = torch.autograd.grad(list(sources.values()), chosen, list(totals.values()))
        return [gradient.contiguous() for gradient in found]


def in_place_of(wanted: Sequence[bool], found: Iterable[Tensor]) -> tuple[Tensor | None, ...]:
    """Put each gradient at the position of its input, and None at the others."""
    remaining = iter(found)
    return tuple(next(remaining) if needed else None for needed in wanted)


def refuse_second_order(*_: Any) -> NoReturn:
    raise ValueError("second derivatives need unroll; pass it")


def _pieces(task: Task) -> Sequence[slice | None]:
    """Cut the first axis into runs of a few samples, which bounds the memory for large batches."""
    batch_shape = task.grid.batch_shape
    if not (batch_shape and task.regularizer.is_constant):
        return [None]
    limit = _PIXELS_AT_ONCE.get(task.data.device.type, _PIXELS_AT_ONCE_ON_A_GPU)
    for_threads = math.ceil(torch.get_num_threads() / math.prod(batch_shape[1:]))
    count = math.ceil(max(limit // math.prod(task.image_shape[1:]), 1) / for_threads) * for_threads
    return [slice(start, start + count) for start in range(0, batch_shape[0], count)]


def _take(tensor: Tensor, rows: slice | None) -> Tensor:
    return tensor if rows is None or len(tensor) == 1 else tensor[rows]


def _gradients_of(
    task: Task, names: list[str], cotangent: Tensor, options: Options
) -> Sequence[Tensor]:
    """Return the gradient of ⟨cotangent, solution⟩ in the named tensors of a recorded task."""
    dtype, device = task.data.dtype, task.data.device
    wide = widest_dtype(device)
    tensors: Any = {n: t.detach().to(wide) for n, t in vars(task).items() if isinstance(t, Tensor)}
    task = replace(task, **tensors)
    with torch.no_grad():
        structure = structure_for(solvable(checked(task, wide, device)), proves=False)
        tuning = structure.tuning(precondition=True)
    result = _solve_tightly(structure, dtype, options)
    scales = (None, None) if tuning.scaling is None else tuning.scaling[:2]
    steps = Steps(
        structure.batch, result.tau.numpy().ravel(), result.sigma.numpy().ravel(), *scales
    )

    # This problem lacks the data's range, which only served the proof and moves with the data.
    followed = [tensors[name].requires_grad_() for name in names]
    problem = ImageProblem(task.without_ties())
    cotangent = problem.variable.with_zero_fields(cotangent.to(wide))
    linearisation = Linearisation(problem, Point(result.x, result.y), steps, cotangent)
    adjoint = _solve_adjoint(linearisation, tuning, dtype, options)
    return torch.autograd.grad(linearisation.surrogate(Point(adjoint.x, adjoint.y)), followed)


def _solve_tightly(structure: Structure, dtype: torch.dtype, options: Options) -> Result:
    effort, tol = _EFFORTS[dtype], options.tol
    tighter = tol and max(effort.solution * tol, _TIGHTEST_SOLUTION[structure.problem.dtype])
    options = replace(options, tol=tighter, backend=_backend(options))
    return run(structure, options, callback=_Patience(tol, effort.patience))


def _solve_adjoint(
    linearisation: Linearisation, tuning: Tuning, dtype: torch.dtype, options: Options
) -> Result:
    tol, side = options.tol, max(linearisation.problem.task.grid.spatial_shape)
    accuracy = max(_EFFORTS[dtype].adjoint * math.sqrt(tol or _USUAL_TOL), _TIGHTEST_ADJOINT[dtype])
    # The best primal weight grows with the flat regions, and with the accuracy that is asked for.
    growth = max(side / 30, 0.012 / accuracy, 1.0)
    # Where the solution jumps there is no derivative, and the iterates drift for ever.
    limit = min(options.max_iter, round(20 * side + 4 / accuracy)) if tol else options.max_iter
    result = run(
        linearisation.adjoint(tuning, growth, dtype, for_adjoint),
        Options(tol=tol and accuracy, stop="kkt", max_iter=limit, backend=_backend(options)),
    )
    # NaN is no cause: an overflowed cotangent must come back quietly, for a gradient scaler to see.
    if tol > 0 and (error := float(result.residual.max())) > 10 * accuracy:
        warnings.warn(
            f"the backward pass stopped after {limit} iterations with an error of {error:.1e}. "
            "Raise max_iter if it is that low. Otherwise the solution jumps near these inputs; "
            "change the weight a little, or use unroll.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _backend(options: Options) -> str:
    """A fused back end that the user names may have no kernel for the adjoint."""
    return "torch" if options.backend == "torch" else "auto"


class _Patience:
    """Stops a solve that has run for many times as long as it took to reach `tol`."""

    def __init__(self, tol: float, factor: int) -> None:
        self._tol, self._factor, self._limit = tol, factor, math.inf

    def __call__(self, result: Result) -> bool:
        iterations = int(result.iterations.max())
        if torch.where(result.gap.isinf(), result.residual, result.gap).max() < self._tol:
            self._limit = min(self._limit, self._factor * max(iterations, _LEAST_ITERATIONS))
        return iterations >= self._limit
