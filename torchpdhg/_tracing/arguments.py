"""Splits a kernel's arguments into the words that it runs with, and the kind that it is built for.

Arrays, integers and floats become words. All else is a constant of the code: None, booleans,
strings and frozen dataclasses. Tuples may hold any of these.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")
# (an argument that is no tuple, the words so far) ↦ its kind. It appends its own words.
Encoder = Callable[[Any, list[Any]], Hashable]


class Nested(NamedTuple):
    kind: type
    members: tuple[Hashable, ...]


class Dense(NamedTuple):
    """The kind of an array whose last axis is contiguous."""

    dtype: type
    ndim: int


@dataclass(frozen=True, eq=False)
class Known:
    """One object for each kind, which is quick to hash."""

    kind: Hashable


dense, _known = cache(Dense), cache(Known)


class Encoded(Generic[T]):
    """An argument that is read once, for many calls. The kernel sees its value."""

    def __init__(self, encode: Encoder, value: T) -> None:
        self.value, self.words = value, list[Any]()
        self.kind = _known(flatten(value, self.words, encode))


def flatten(argument: Any, words: list[Any], encode: Encoder) -> Hashable:
    """Append an argument's words, and return its kind."""
    # This runs a hundred times in the smallest solve, so the usual kinds come first.
    if argument is None:
        return None
    if isinstance(argument, Encoded):
        words += argument.words
        return argument.kind
    if isinstance(argument, tuple):
        return Nested(type(argument), tuple([flatten(part, words, encode) for part in argument]))
    return encode(argument, words)


def unflatten(kind: Any, decode: Callable[[Any], Any]) -> Any:
    """Rebuild an argument within a kernel. `decode` makes the symbol of a kind that is no tuple."""
    if isinstance(kind, Known):
        return unflatten(kind.kind, decode)
    if isinstance(kind, Nested):
        members = [unflatten(member, decode) for member in kind.members]
        return tuple(members) if kind.kind is tuple else kind.kind(*members)
    return decode(kind)
