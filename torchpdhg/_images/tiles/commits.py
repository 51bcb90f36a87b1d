"""How a launch writes the next state.

It goes to a second copy, since other programs still read the first. So nothing that a launch writes
is read by another of its programs, and they may run in any order.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchpdhg._triton.control import Variable, when
from torchpdhg._triton.values import Value


class Copies(NamedTuple):
    """The state and its companions, all laid out alike. Any of them stands in for an absent one."""

    source: Any
    target: Any
    anchor: Any
    mean: Any

    def map(self, view: Callable[[Any], Any]) -> "Copies":
        return Copies(*map(view, self))


class Blend(NamedTuple):
    """One iteration of a `Block`. Its flags are numbers, so that one build serves every method."""

    relaxation: Any
    age: Any  # of each sample, at the block's start
    iteration: Any
    anchored: Any
    averaged: Any


class Commit(NamedTuple):
    arrays: Copies
    at: Sequence[Any]
    inside: Value
    new: Any
    averaged: Any  # what the mean takes in


def commit(commits: Sequence[Commit], blend: Blend, sample: Value) -> None:
    """Write the next state, and serve the method's anchor and mean."""
    age = blend.age[sample] + blend.iteration
    arrays = [c.arrays.map(c.arrays.source.layout_for) for c in commits]
    values = [Variable(c.new) for c in commits]
    with when(blend.anchored > 0):
        for c, own, new in zip(commits, arrays, values, strict=True):
            new.value += (own.anchor.load(c.at, c.inside) - c.new) * (1.0 / (age + 2))
    with when(blend.averaged > 0):
        means = [own.mean.load(c.at, c.inside) for c, own in zip(commits, arrays, strict=True)]
        for c, own, mean in zip(commits, arrays, means, strict=True):
            own.mean.store(c.at, c.inside, mean + (c.averaged - mean) * (1.0 / (age + 1)))
    for c, own, new in zip(commits, arrays, values, strict=True):
        own.target.store(c.at, c.inside, new.value)
