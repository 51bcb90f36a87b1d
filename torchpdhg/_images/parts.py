"""Solves a batch that does not fit on its device a few samples at a time."""

import gc
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg._images.reading import Call
from torchpdhg._out_of_memory import is_out_of_memory
from torchpdhg._solver.memory import Need
from torchpdhg._solver.result import History, Result, Status

Solved = tuple[Tensor, Result, dict[str, Any]]  # the image, and what else was found out
_PER_SAMPLE = ("objective", "gap", "residual", "converged", "iterations", "tau", "sigma")


def solve_in_parts(solve: Callable[[Call], Solved], keeps_point: bool, call: Call) -> Solved:
    """Try the whole batch, and halve the parts until they fit.

    Samples are independent, so the answer is the same. The parts' solutions are gathered where the
    input is, which may be the host. Without `keeps_point`, `Result.x` and `y` may be left empty.
    """
    task, shape = call.task, call.task.sample_shape
    axes = [
        axis for axis, length in enumerate(shape) if length > 1 and task.regularizer.is_constant
    ]
    axis, count = (axes[0], shape[axes[0]]) if axes else (0, 1)
    done, size, gathered = 0, count, _Gathered(axis, count, task.data.device, keeps_point)
    while done < count:
        try:
            if size == count:
                return solve(call)
            part = replace(call, task=task.take(slice(done, done + size), axis))
            is_divisible = size == 1 and len(axes) > 1
            gathered.add(
                done, solve_in_parts(solve, keeps_point, part) if is_divisible else solve(part)
            )
            done += size
            continue
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            if size == 1:
                raise _need(call, math.prod(shape[k] for k in axes)).refusal(error) from None
        size = math.ceil(size / 2)
        gc.collect()
        torch.cuda.empty_cache()  # An FFT's plan takes memory from outside torch's cache.
    return gathered.whole()


def _need(call: Call, parts: int) -> Need:
    task = call.task
    # The data, and two copies of the image with a dual variable for each direction.
    entries = math.prod(task.image_shape) // parts * (1 + 2 * (1 + task.grid.spatial_dims))
    remedy = "use device='cpu' (--device cpu)"
    if task.operator is None:
        remedy += ", or work in slabs with torchpdhg.distributed.denoise (--max-memory)"
    return Need(call.device, entries * (call.dtype or torch.float32).itemsize, remedy)


class _Gathered:
    def __init__(self, axis: int, count: int, device: torch.device, keeps_point: bool) -> None:
        self._axis, self._count, self._device, self._keeps_point = axis, count, device, keeps_point
        self._arrays: dict[str, Tensor] = {}
        self._reports: list[tuple[Result, dict[str, Any]]] = []

    def add(self, start: int, solved: Solved) -> None:
        """Copy the large arrays at once, so that the device has room for the next part."""
        (image, result, found), axis = solved, self._axis
        point = dict(x=result.x, y=result.y) if self._keeps_point else {}
        for name, part in dict(image=image, **point).items():
            if name not in self._arrays:
                shape = (*part.shape[:axis], self._count, *part.shape[axis + 1 :])
                self._arrays[name] = part.new_empty(shape, device=self._device)
            whole = self._arrays[name]  # A part may have needed more digits than those before it.
            whole = self._arrays[name] = whole.to(torch.promote_types(whole.dtype, part.dtype))
            whole.narrow(axis, start, part.shape[axis]).copy_(part)
        self._reports.append((replace(result, x=torch.empty(0), y=torch.empty(0)), found))

    def whole(self) -> Solved:
        image = self._arrays.pop("image")
        results, found = zip(*self._reports, strict=True)
        joined = {
            name: torch.cat([getattr(r, name) for r in results], self._axis) for name in _PER_SAMPLE
        }
        result = replace(
            results[0],
            status=max((r.status for r in results), key=list(Status).index),
            history=_side_by_side([r.history for r in results], self._axis + 1),
            **joined | self._arrays,
        )
        chosen = found[0].keys() & {"weight", "noise"}
        extras = {name: torch.cat([part[name] for part in found], self._axis) for name in chosen}
        return image, result, found[0] | extras


def _side_by_side(histories: Sequence[History], axis: int) -> History:
    """At each check of any part, every part shows its latest one, and their times add up."""
    iterations = torch.cat([history.iterations for history in histories]).unique()
    latest = [
        (torch.searchsorted(history.iterations, iterations, right=True) - 1).clamp(min=0)
        for history in histories
    ]

    def taken(name: str) -> list[Tensor]:
        return [getattr(h, name)[rows] for h, rows in zip(histories, latest, strict=True)]

    measures = (torch.cat(taken(name), axis) for name in ("objective", "gap", "residual"))
    return History(iterations, torch.stack(taken("seconds")).sum(0), *measures)
