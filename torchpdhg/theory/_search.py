"""The search for the free parameters of a bound. Any choice of them gives a valid one."""

from collections.abc import Callable
from functools import cache, partial

_POWERS, _HALVINGS = range(-8, 9), 14  # They find a parameter in [1e-8, 1e8] to four digits.


def maximise(score: Callable[[float, float], float]) -> tuple[float, float]:
    """Return the best pair of positive numbers.

    The scores peak on nonsmooth ridges, where joint searches stall, so one search nests in another.
    """

    def best_second(first: float) -> float:
        return _line_search(partial(score, first))

    first = _line_search(lambda first: score(first, best_second(first)))
    return first, best_second(first)


def _line_search(score: Callable[[float], float]) -> float:
    """Scan the powers of ten, then close in on the best one."""
    at_power = cache(lambda power: score(10.0**power))
    best: float = max(_POWERS, key=at_power)
    for halvings in range(1, _HALVINGS + 1):
        best = max((best, best - 0.5**halvings, best + 0.5**halvings), key=at_power)
    return 10.0**best
