"""What the image sub-commands share: their flags, and the way from files to a solver and back.

A sub-command calls `add_model_arguments` and `add_image_arguments`, and hands `run_on_images` a
`prepare(args, options)`. That is called once, as the first file is read, and returns the
`Operation` to apply to each image. `options` holds the keywords `device`, `tol`, `progress` and
perhaps `max_iter` for a solver.
"""

import argparse
from typing import TYPE_CHECKING

from torchpdhg.cli._images._flags import add_image_arguments
from torchpdhg.cli._images._model import add_model_arguments, model_of

if TYPE_CHECKING:
    from torchpdhg.cli._images._pipeline import Prepare

__all__ = ["add_image_arguments", "add_model_arguments", "model_of", "run_on_images"]


def run_on_images(args: argparse.Namespace, prepare: "Prepare") -> int:
    """Process the files that `args` names, and return the exit status."""
    from torchpdhg.cli._images._pipeline import run

    return run(args, prepare)
