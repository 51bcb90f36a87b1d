"""Describes what programs can rely on: names, arguments, defaults, flags and JSON keys.

At a release, `python -m tests.release.surface` records it as tests/release/VERSION.json. A recorded
file is a promise, and is never written again.
"""

import argparse
import contextlib
import dataclasses
import enum
import inspect
import io
import json
import re
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
from PIL import Image

import torchpdhg
from scripts import api_reference
from torchpdhg.cli import _main

PROGRAM = "NAME\nROWS\n N cost\n G floor\nCOLUMNS\n x cost 1 floor 1\nRHS\n rhs floor 2\nENDATA\n"
ROWS = "1 1:1 2:0.5\n-1 1:-1\n1 1:2\n-1 1:-2 2:1\n"
# Together these reach every JSON key, and the exit statuses 0 to 3.
CALLS = [
    "denoise in.png -o out.png --json --reference in.png",
    "denoise in.png -o short.png --json --weight 0.8 --max-iter 1",
    "denoise rows.txt -o unread.png --json",
    "denoise in.png -o refused.png --json --weight -1",
    "deblur in.png -o deblurred.png --json --gaussian 1 --weight 0.01",
    "inpaint in.png -o filled.png --json --mask mask.png",
    "upscale in.png -o large.png --json --weight 0.01",
    "fit rows.txt -o svm.model --json",
    "fit rows.txt -o quantile.model --json --model quantile",
    "predict svm.model rows.txt --json",
    "predict quantile.model rows.txt --json",
    "lp program.mps --json",
]


def arguments_of(function):
    """Return {name: [position, default]}, with "keyword", "*" or "**" in place of a position."""
    kinds = {"KEYWORD_ONLY": "keyword", "VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}
    return {
        p.name: [kinds.get(p.kind.name, index), None if p.default is p.empty else repr(p.default)]
        for index, p in enumerate(inspect.signature(function).parameters.values())
    }


def attributes_of(cls):
    """Return a class's fields and members, and the attributes that its docstring lists."""
    listed = re.search(
        r"^Attributes:\n((?:    .*\n)+)", api_reference.docstring_of(cls) + "\n", re.M
    )
    heads = re.findall(r"^    (\w[\w, ]*):", listed[1] if listed else "", re.M)
    names = {name for head in heads for name in head.split(", ")}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    if issubclass(cls, enum.Enum):
        names |= {f"{member.name} = {member.value}" for member in cls}
    return sorted(name for name in names if not name.startswith("_"))


def names():
    found = {}
    for module in map(import_module, api_reference.MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                found[path] = {"arguments": arguments_of(value)}
                continue
            found[path] = {"attributes": attributes_of(value)}
            if api_reference._is_built_by_users(value):
                found[path]["arguments"] = arguments_of(value)
            for member in api_reference.members(value):
                function = getattr(value, member)
                is_method = callable(function)
                found[f"{path}.{member}"] = (
                    {"arguments": arguments_of(function)} if is_method else {}
                )
    return found


def flags():
    """Return {"command --flag": what it takes}; a positional argument goes by its place."""
    found = {}
    for name, command in _main.COMMANDS.items():
        parser = argparse.ArgumentParser()
        command.add_arguments(parser)
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [positional.index(action)]:
                found[f"{name} {flag}"] = {
                    "nargs": action.nargs,
                    "default": repr(action.default),
                    "required": action.required,
                    "choices": action.choices and list(action.choices),
                }
    return found


def outputs():
    """Run each of `CALLS` in an empty folder, and return its exit status and JSON keys."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Image.fromarray(np.uint8(np.arange(256).reshape(16, 16) ** 2 % 251)).save("in.png")
        Image.fromarray(255 * np.eye(16, dtype=np.uint8)).save("mask.png")
        Path("rows.txt").write_text(ROWS)
        Path("program.mps").write_text(PROGRAM)
        for call in CALLS:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                status = _main.main(call.split())
            found[call] = {"status": status, "keys": sorted(json.loads(printed.getvalue() or "{}"))}
    return found


def record(path):
    """Write one entry a line, so that the file can be read and searched."""
    sections = []
    for part in names, flags, outputs:
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part().items())
        sections.append(f'"{part.__name__}": {{\n  ' + ",\n  ".join(lines) + "\n}")
    with path.open("x", encoding="utf-8") as file:
        file.write("{" + ",\n".join(sections) + "}\n")


if __name__ == "__main__":
    record(Path(__file__).with_name(f"{torchpdhg.__version__}.json"))
