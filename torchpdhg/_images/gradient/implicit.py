"""The gradient of the exact solution, in memory that does not depend on the iterations.

The derivative depends on where the solution is flat, which a solve settles later than it settles
the picture. So the backward pass solves again, more tightly, and then solves the adjoint problem.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Tuning
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._images.backends import for_adjoint
from torchpdhg._images.gradient.adjoint import Linearisation, recording
from torchpdhg._images.problem import read_bounds
from torchpdhg._images.restoration import Parts, image_of
from torchpdhg._images.task import Inputs, Task, bind
from torchpdhg._solve import solve, structure_of
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Result
from torchpdhg._solver.run import full_precision, run
from torchpdhg._tensors import widest_dtype
from torchpdhg.functions import Box
from torchpdhg.functions._bounded import Bounded


class _Effort(NamedTuple):
    """How hard the backward pass works."""

    solution: float  # its tolerance, over `tol`
    adjoint: float  # its tolerance, over √tol: a gap is quadratic in the error
    patience: int  # The tighter solve stops at this many times the iterations that `tol` took.


_EFFORTS = {torch.float32: _Effort(1e-3, 0.2, 8), torch.float64: _Effort(1e-5, 0.02, 40)}
_TIGHTEST_SOLUTION = {torch.float32: 1e-5, torch.float64: 1e-12}
_TIGHTEST_ADJOINT = {torch.float32: 1e-4, torch.float64: 1e-7}
_USUAL_TOL = 1e-4  # stands in for tol=0 where the steps are chosen
_LEAST_ITERATIONS = 50  # what `patience` multiplies, at least
_PIXELS_AT_ONCE = {"cpu": 2**20}
_PIXELS_AT_ONCE_ON_A_GPU = 2**24


def gradients(
    read: Callable[..., Task], cotangent: Tensor, given: Sequence[Any], wanted: Sequence[bool]
) -> list[Tensor]:
    """Return the gradient of ⟨cotangent, solution⟩ in each wanted argument of `read`."""
    with recording(), full_precision(cotangent.device):
        pairs = list(zip(given, wanted, strict=True))
        leaves = [
            t if t is None else t.detach().requires_grad_(is_wanted) for t, is_wanted in pairs
        ]
        task = read(*leaves)
        image = task.inputs.data.new_zeros(()).requires_grad_().expand(task.layout.shape)
        (cotangent,) = torch.autograd.grad(task.finish(image), image, cotangent)

        followed = [i for i, t in enumerate(task.inputs) if t is not None and t.requires_grad]
        sources: list[Any] = [task.inputs[i] for i in followed]
        totals = [torch.zeros_like(source) for source in sources]
        wide = widest_dtype(cotangent.device)
        for take in _pieces(task):
            piece: Any = Inputs._make(
                t if t is None else take(t).detach().to(wide) for t in task.inputs
            )
            surrogate = _surrogate(task, piece, followed, take(cotangent).to(wide))
            found = torch.autograd.grad(surrogate, [piece[i] for i in followed])
            for total, part in zip(totals, found, strict=True):
                take(total).add_(part)
        chosen: list[Any] = [
            leaf for leaf, is_wanted in zip(leaves, wanted, strict=True) if is_wanted
        ]
        return [g.contiguous() for g in torch.autograd.grad(sources, chosen, totals)]


def _pieces(task: Task) -> Iterator[Callable[[Tensor], Tensor]]:
    """Yield functions that each view a few samples, which bounds the memory for large batches."""
    if not task.batch_shape:
        yield lambda tensor: tensor
        return
    limit = _PIXELS_AT_ONCE.get(task.inputs.data.device.type, _PIXELS_AT_ONCE_ON_A_GPU)
    for_threads = math.ceil(torch.get_num_threads() / math.prod(task.batch_shape[1:]))
    count = math.ceil(max(limit // math.prod(task.layout.shape[1:]), 1) / for_threads) * for_threads
    for start in range(0, task.batch_shape[0], count):
        yield partial(_take, slice(start, start + count))


def _take(rows: slice, tensor: Tensor) -> Tensor:
    return tensor[rows] if len(tensor) > 1 else tensor


def _surrogate(task: Task, inputs: Inputs, followed: list[int], cotangent: Tensor) -> Tensor:
    """Return a number with the gradient of ⟨cotangent, solution⟩ in the followed inputs."""
    problem = task.build(inputs)
    tuning = structure_of(problem).tuning(precondition=True)
    result = _solve_tightly(task, problem)
    scales = (None, None) if tuning.scaling is None else tuning.scaling[:2]
    steps = Steps(problem._batch, result.tau.numpy().ravel(), result.sigma.numpy().ravel(), *scales)
    x = result.x.detach().requires_grad_()
    (cotangent,) = torch.autograd.grad(image_of(problem, x), x, cotangent)

    _keep_only_given_bounds(problem, task.model.bounds)
    bind(problem, inputs)
    linearisation = Linearisation(problem, Point(result.x, result.y), steps, cotangent)
    adjoint = _solve_adjoint(task, linearisation, tuning)
    for index in followed:
        inputs[index].requires_grad_()  # type: ignore[union-attr]
    bind(problem, inputs)
    return linearisation.surrogate(Point(adjoint.x, adjoint.y))


def _solve_tightly(task: Task, problem: Problem) -> Result:
    effort, tol = _EFFORTS[task.inputs.data.dtype], task.options["tol"]
    tighter = tol and max(effort.solution * tol, _TIGHTEST_SOLUTION[problem.dtype])
    return solve(
        problem,
        tol=tighter,
        callback=_Patience(tol, effort.patience),
        max_iter=task.options["max_iter"],
        backend=_backend(task),
    )


def _solve_adjoint(task: Task, linearisation: Linearisation, tuning: Tuning) -> Result:
    dtype, tol = task.inputs.data.dtype, task.options["tol"]
    accuracy = max(_EFFORTS[dtype].adjoint * math.sqrt(tol or _USUAL_TOL), _TIGHTEST_ADJOINT[dtype])
    # The best step ratio grows with the flat regions, and with the accuracy that is asked for.
    side = max(task.layout.shape[-task.layout.spatial_dims :])
    growth = max(side / 30, 0.012 / accuracy, 1.0)
    # Where the solution jumps there is no derivative, and the iterates drift for ever.
    limit = task.options["max_iter"]
    if tol > 0:
        limit = min(math.inf if limit is None else limit, round(20 * side + 4 / accuracy))
    result = run(
        linearisation.adjoint(tuning, growth, dtype, for_adjoint),
        Options(tol=tol and accuracy, stop="kkt", max_iter=limit, backend=_backend(task)),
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


def _backend(task: Task) -> str:
    """A fused back end that the user names may have no kernel for the adjoint."""
    return "torch" if task.options["backend"] == "torch" else "auto"


class _Patience:
    """Stops a solve that has run for many times as long as it took to reach `tol`."""

    def __init__(self, tol: float, factor: int) -> None:
        self._tol, self._factor, self._limit = tol, factor, math.inf

    def __call__(self, result: Result) -> bool:
        iterations = int(result.iterations.max())
        if torch.where(result.gap.isinf(), result.residual, result.gap).max() < self._tol:
            self._limit = min(self._limit, self._factor * max(iterations, _LEAST_ITERATIONS))
        return iterations >= self._limit


def _keep_only_given_bounds(problem: Problem, bounds: Any) -> None:
    """Drop the data's range, which a builder adds for its certificate but which moves with it."""
    if isinstance(f := Parts(problem).on_image, Bounded):
        f.box = (bounds is not None and read_bounds(bounds)) or Box()
