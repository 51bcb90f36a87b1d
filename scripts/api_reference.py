"""Write the API reference, docs/api.md and docs/api/, from the docstrings.

It holds each name in a public module's `__all__`, with the methods and properties that the package
documents. A member whose docstring starts with "Internal" serves other modules and is left out.
"""

import dataclasses
import enum
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

PARTS = """imaging nn transforms regularizers operators functions problems linear_model io
    distributed theory"""
MODULES = ("torchpdhg", *(f"torchpdhg.{part}" for part in PARTS.split()))

# The second comment keeps ruff from formatting the examples, which would make a page look stale.
_NOTICE = """\
<!-- Written by scripts/api_reference.py. Edit the docstrings, and run it again. -->
<!-- fmt:off -->"""
_INTRODUCTION = """\
# API reference

What these pages list is public, and later releases keep it. Every other module, method and
attribute may change, whether or not its name starts with an underscore.

An example assumes `import torch`, `import numpy as np` and the public names of its module."""
_LISTS = ("Args", "Attributes", "Raises", "Warns")
_HEADING = re.compile(r"^([A-Z][a-z]+):\n(?=    )", re.MULTILINE)
_WIDTH = 100


def public_names() -> Iterator[tuple[str, str, Any]]:
    """Yield (module, name, object). One that several modules export is under the first."""
    seen: list[Any] = []
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__, key=str.lower):
            if (value := getattr(module, name)) not in seen:
                seen.append(value)
                yield module.__name__, name, value


def pages() -> dict[str, str]:
    """Return the text of each page, by its path under docs/."""
    index, written = [_NOTICE, _INTRODUCTION], {}
    for module in MODULES:
        path = f"api/{module.rpartition('.')[2]}.md"
        entries = {name: value for home, name, value in public_names() if home == module}
        rows = [
            f"| [`{name}`]({path}#{name.lower()}) | {_summary(value)} |"
            for name, value in entries.items()
        ]
        index += [
            f"## [`{module}`]({path})",
            "\n".join(["| name | summary |", "| --- | --- |", *rows]),
        ]
        blocks = [_NOTICE, f"# `{module}`", *_docstring(import_module(module))]
        if others := sorted(set(import_module(module).__all__) - set(entries)):
            names = ", ".join(f"`{name}`" for name in others)
            blocks.append(f"It also exports {names}, which [the index](../api.md) lists elsewhere.")
        for name, value in entries.items():
            blocks += [f"## `{name}`", *_entry(f"{module}.{name}", value)]
        written[path] = "\n\n".join(blocks) + "\n"
    return {"api.md": "\n\n".join(index) + "\n"} | written


def members(cls: type) -> dict[str, Any]:
    """Find the documented methods and properties of a class that no public base class has.

    Each is the nearest definition that has a docstring. Those of other libraries are left out,
    since they change with their releases.
    """
    inherited = {name for base in _public_bases(cls) for name in dir(base)}
    found: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items():
            function = _function_of(member)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("torchpdhg")
            if is_ours and function.__doc__ and not name.startswith("_") and name not in inherited:
                found[name] = member
    return {name: m for name, m in found.items() if not docstring_of(m).startswith("Internal")}


def docstring_of(value: Any) -> str:
    """Return an object's own docstring, never an inherited one."""
    return inspect.cleandoc(_function_of(value).__doc__ or "")


def _function_of(member: Any) -> Any:
    if isinstance(member, property | cached_property):
        return member.fget if isinstance(member, property) else member.func
    return member.__func__ if isinstance(member, classmethod | staticmethod) else member


def _public_bases(cls: type) -> list[type]:
    public = [value for _, _, value in public_names()]
    return [base for base in cls.__mro__[1:] if base in public]


def _entry(title: str, value: Any) -> Iterator[str]:
    if not inspect.isclass(value):
        yield from (_signature(title, value), *_docstring(value))
        return
    if _is_built_by_users(value):
        yield _signature(title, value.__init__, bound=True)
    if bases := _public_bases(value):
        yield f"Derives from [`{bases[0].__name__}`]({_address(bases[0])})."
    yield from _docstring(value)
    if issubclass(value, enum.Enum):
        yield "**Members:** " + ", ".join(f'`{item.name}` (`"{item.value}"`)' for item in value)
    for name, member in members(value).items():
        yield f"### `{value.__name__}.{name}`"
        if not isinstance(member, property | cached_property):
            yield _signature(name, _function_of(member), not isinstance(member, staticmethod))
        yield from _docstring(member)


def _is_built_by_users(cls: type) -> bool:
    """A record that documents no arguments is only ever returned, so its order is no promise."""
    if dataclasses.is_dataclass(cls):
        return "\nArgs:\n" in docstring_of(cls)
    return getattr(cls.__init__, "__module__", "").startswith("torchpdhg")


def _address(value: Any) -> str:
    module, name = next((home, name) for home, name, other in public_names() if other is value)
    return f"{module.rpartition('.')[2]}.md#{name.lower()}"


def _signature(title: str, function: Any, bound: bool = False) -> str:
    """Show the arguments and their defaults. The annotations are mostly `Any`, and left out."""
    parameters = list(inspect.signature(function).parameters.values())[bound:]
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    text = title + str(plain).replace("'", '"')
    lines = textwrap.wrap(text, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return "\n".join(["```text", *lines, "```"])


def _docstring(value: Any) -> Iterator[str]:
    """Turn a docstring in Google's style into blocks of Markdown."""
    description, *sections = _HEADING.split(docstring_of(value))
    yield from _prose(description)
    for heading, section in zip(sections[::2], sections[1::2], strict=True):
        indented, *after = re.split(r"\n(?=\S)", section, maxsplit=1)
        body = textwrap.dedent(indented).strip()
        yield f"**{'Arguments' if heading == 'Args' else heading}**"
        if heading in _LISTS:
            yield "\n".join(map(_item, re.split(r"\n+(?=\S)", body)))
        elif body.startswith(">>>"):
            yield f"```pycon\n{body}\n```"
        else:
            yield from _prose(body)
        yield from _prose("".join(after))


def _prose(text: str) -> Iterator[str]:
    for paragraph in filter(str.strip, text.strip("\n").split("\n\n")):
        if paragraph.startswith(("    ", ">>>")):
            yield f"```text\n{textwrap.dedent(paragraph)}\n```"
        else:
            yield _escape(paragraph)


def _item(text: str) -> str:
    name, colon, meaning = " ".join(text.split()).partition(": ")
    return f"- `{name}`: {_escape(meaning)}" if colon else f"- {_escape(name)}"


def _summary(value: Any) -> str:
    paragraph = " ".join(docstring_of(value).partition("\n\n")[0].split())
    return _escape(paragraph).replace("|", r"\|")


def _escape(text: str) -> str:
    """Keep the stars and underscores of formulas from being read as emphasis."""
    markup = r"(`[^`]*`)|[*]|<(?=\w)|(?<![^\W_])_|_(?![^\W_])|(?<=\])\("
    return re.sub(markup, lambda match: match[1] or f"\\{match[0]}", text)


def main() -> None:
    written, folder = pages(), ROOT / "docs"
    (folder / "api").mkdir(exist_ok=True)
    for old in folder.glob("api/*.md"):
        old.unlink()
    for path, text in written.items():
        (folder / path).write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main()
