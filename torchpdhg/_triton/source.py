"""The text of a kernel, as it is being traced."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from typing import NamedTuple

_NAME = re.compile(r"\b[vw]\d+\b")  # of a value, or of a word of the arguments


class _Line(NamedTuple):
    depth: int
    text: str
    target: str | None  # None for a store, and for the head of a block


class Source:
    def __init__(self) -> None:
        self._lines: list[_Line] = []
        self._scopes: list[dict[str, str]] = [{}]
        self._numbers = count()

    def name(self, expression: str, is_pure: bool = True) -> str:
        """Return a name for the expression's value. If it is pure, that may be an earlier one."""
        for scope in self._scopes if is_pure else ():
            if expression in scope:
                return scope[expression]
        name = self._scopes[-1][expression] = f"v{next(self._numbers)}"
        self.write(f"{name} = {expression}", name)
        return name

    def write(self, text: str, target: str | None = None) -> None:
        self._lines.append(_Line(len(self._scopes), text, target))

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.write(f"{head}:")
        self._scopes.append({})
        self.write("pass")  # All the rest may be dropped.
        yield
        self._scopes.pop()

    def finish(self) -> tuple[str, set[str]]:
        """Return the body without what no store depends on, and the names that occur in it."""
        inputs = defaultdict[str | None, list[str]](list)
        for line in self._lines:
            inputs[line.target] += _NAME.findall(line.text)
        needed, waiting = set(), inputs[None]
        while waiting:
            if (name := waiting.pop()) not in needed:
                needed.add(name)
                waiting += inputs[name]
        kept = (line for line in self._lines if line.target is None or line.target in needed)
        return "".join(f"{'    ' * line.depth}{line.text}\n" for line in kept), needed


tracing: ContextVar[Source] = ContextVar("source")
source = tracing.get
