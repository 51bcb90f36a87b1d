"""The `torchpdhg` command."""

from torchpdhg.cli._main import main

__all__ = ["main"]
