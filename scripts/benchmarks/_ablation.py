"""Switches a heuristic off, and reports what a set of problems then costs."""

import math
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
_SHORTEST, _REPEATS = 0.3, 3  # A case is repeated until it has taken so many seconds.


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
    known: dict[Case, tuple[float, float]] = {}
    for name, off, cases in heuristics:
        known |= {case: _cost(case) for case in cases.values() if case not in known}
        with ExitStack() as patches:
            for target, value in off.items():
                patches.enter_context(mock.patch(f"torchpdhg.{target}", value))
            without = np.array([_cost(case) for case in cases.values()])
        usual = np.array([known[case] for case in cases.values()])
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


def _cost(case: Case) -> tuple[float, float]:
    """Return the iterations and the least time, of two calls or more since one may compile."""
    times: list[float] = []
    iterations = math.inf
    while len(times) < 2 or (len(times) < _REPEATS and sum(times) < _SHORTEST):
        started = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            iterations = case()
        times.append(time.process_time() - started)
    return iterations, min(times)
