"""Switches a heuristic off, and reports what a set of problems then costs."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

from benchmarks._timing import print_table

# A solve, which returns its iterations, or infinity if it stopped short or its answer is wrong.
Case = Callable[[], float]
_SHORTEST, _REPEATS = 0.3, 5  # A case is repeated until it has taken so many seconds.


class Heuristic(NamedTuple):
    name: str
    off: Mapping[str, Any]  # dotted names in torchpdhg, and the values that switch it off
    cases: Mapping[str, Case]  # the problems that it can affect


def report(heuristics: list[Heuristic]) -> None:
    """Print the cost without each heuristic over that with it. Times are one thread's CPU time."""
    torch.set_num_threads(1)
    header = ["switched off", "problems", "iterations", "time", "worst time", "no longer solved"]
    print_table(header, _rows(heuristics))


def _rows(heuristics: list[Heuristic]) -> Iterator[list[str]]:
    for name, off, cases in heuristics:
        usual, without = np.array([_costs(case, off) for case in cases.values()]).swapaxes(0, 1)
        solved, was_solved = np.isfinite(without[:, 0]), np.isfinite(usual[:, 0])
        both = solved & was_solved
        iterations = (without[both, 0] + 10) / (usual[both, 0] + 10)  # shifted, since zero occurs
        times = without[:, 1] / usual[:, 1]
        yield [
            name,
            str(len(cases)),
            f"{np.exp(np.log(iterations).mean()):.2f}x" if both.any() else "",
            f"{np.exp(np.log(times).mean()):.2f}x",
            f"{times.max():.1f}x, {list(cases)[times.argmax()]}",
            str(int(was_solved.sum() - solved.sum())),
        ]


def _costs(case: Case, off: Mapping[str, Any]) -> np.ndarray:
    """Return the iterations and the least time, with the heuristic and without it.

    The two take turns, so that a change in the machine's speed affects both. The first may compile.
    """
    turns: list[list[tuple[float, float]]] = []
    started = time.process_time()
    while len(turns) < 2 or (len(turns) < _REPEATS and time.process_time() - started < _SHORTEST):
        turns.append([_cost(case, {}), _cost(case, off)])
    return np.min(turns, axis=0)


def _cost(case: Case, changes: Mapping[str, Any]) -> tuple[float, float]:
    with ExitStack() as patches, warnings.catch_warnings(action="ignore"):
        for target, value in changes.items():
            patches.enter_context(mock.patch(f"torchpdhg.{target}", value))
        started = time.process_time()
        return case(), time.process_time() - started
