"""What a forward pass keeps of its solve, as one tensor with a row for each problem."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.task import Task
from torchpdhg._solver.result import Result
from torchpdhg._tensors import computable, to_host, zeros

_NUMBERS = 4  # of a problem, before its x and y


class Record(NamedTuple):
    """A solution, and for each problem the last steps and the number of iterations."""

    solution: Point
    tau: np.ndarray
    sigma: np.ndarray
    iterations: np.ndarray


def record_length(task: Task) -> int:
    """Return that of a row, from shapes alone. It has room for a dual variable of the data."""
    grid, regularizer = task.grid, task.regularizer
    shapes = [regularizer.variable(grid).shape]
    shapes += [part.operator(grid).out_shape for _, part in regularizer.summands()]
    shapes += [task.operator.out_shape] if task.operator else []
    return _NUMBERS + sum(map(math.prod, shapes))


def packed(task: Task, result: Result, dtype: torch.dtype) -> Tensor:
    shape = task.grid.batch_shape
    counts = result.iterations.numpy().repeat(math.prod(shape) // result.iterations.numel())
    is_rounded = np.full(len(counts), result.x.dtype != dtype)
    numbers = np.column_stack(
        [result.tau.numpy().ravel(), result.sigma.numpy().ravel(), counts, is_rounded]
    )
    rows = zeros((len(counts), record_length(task)), dtype, result.x.device)
    first = 0
    for part in result.x.new_tensor(numbers), result.x, result.y:
        part = part.reshape(len(rows), -1)
        computable(rows)[:, first : first + part.shape[1]] = computable(part)
        first += part.shape[1]
    return rows.view(*shape, -1)


def is_rounded(rows: Tensor) -> bool:
    """Whether the solve needed more digits than its record has."""
    return bool(rows[..., _NUMBERS - 1].any())


def unpacked(rows: Tensor, problem: ImageProblem) -> Record:
    """The solution is a view of the rows, if they have the problem's precision."""
    tau, sigma, iterations, _ = to_host(rows[..., :_NUMBERS]).reshape(-1, _NUMBERS).T.astype(float)
    rest, parts = rows[..., _NUMBERS:].to(problem.dtype), []
    for shape in problem.A.in_shape, problem.A.out_shape:
        parts.append(rest[..., : math.prod(shape)].unflatten(-1, shape))
        rest = rest[..., math.prod(shape) :]
    return Record(Point(*parts), tau, sigma, iterations)
