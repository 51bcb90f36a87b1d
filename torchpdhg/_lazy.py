"""Lets a package name its public members without importing them until they are used."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_members(package: str, homes: dict[str, str]) -> Callable[[str], Any]:
    """Return a module's `__getattr__`. A name whose home is "" is a sub-package."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name] or name}")
        member = getattr(module, name) if homes[name] else module
        setattr(sys.modules[package], name, member)
        return member

    return load
