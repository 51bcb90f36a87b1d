"""Runs the loop on all ranks, saving its state now and then and resuming from it."""

import json
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure
from torchpdhg._mapped import flush
from torchpdhg._ranks import Ranks
from torchpdhg._solver.loop import Checkpoint, Loop
from torchpdhg._solver.options import Options
from torchpdhg._solver.progress import progress_bar
from torchpdhg._solver.result import Result
from torchpdhg._tensors import NUMPY_DTYPES, Shape
from torchpdhg.distributed._staging import staged
from torchpdhg.io._atomic import check_writable
from torchpdhg.io._checkpoint import create_checkpoint, damaged, map_checkpoint

_SOLVING_PER_SAVING = 10  # in time
_SOLVER_KEYS = ("iterations", "tau", "sigma", "balancings")  # Part of the file's format.


class Share(Protocol):
    """Moves a rank's part of a point to and from arrays of the whole problem."""

    def whole_shapes(self) -> list[Shape]: ...

    def save(self, point: Point, x: np.ndarray, y: np.ndarray) -> None: ...

    def load(self, x: np.ndarray, y: np.ndarray) -> Point: ...


@dataclass(frozen=True)
class CheckpointFile:
    """`identity` holds the options that a rerun must repeat, and under "input" a digest."""

    path: Path
    identity: dict[str, Any]
    share: Share


def agree(ranks: Ranks, arguments: dict[str, Any]) -> None:
    """Refuse ranks that were called differently, which would wait for each other for ever."""
    own = json.dumps(arguments, default=str)
    first = json.loads(ranks.texts(own)[0])
    with ranks.together():
        if differing := _differences(json.loads(own), first):
            raise ValueError(f"the ranks were given different {differing}; pass the same to all")


def run(
    structure: Structure,
    options: Options,
    ranks: Ranks,
    checkpoint: CheckpointFile | None,
    progress: bool,
) -> Result:
    """Solve, from the checkpoint if its file exists, and else from the usual start."""
    state, saver = load(checkpoint, ranks), Saver(checkpoint, ranks)
    with torch.no_grad(), progress_bar(options, progress and ranks.index == 0) as show:
        loop = Loop(structure, options, checkpoint=state)
        for iterations in loop:
            show(iterations, loop.monitor.error.max())
            saver.offer(loop.checkpoint(), final=not loop.monitor.running)
        return loop.result()


class Saver:
    """Writes the final state, and earlier ones as often as that takes little of the time."""

    def __init__(self, checkpoint: CheckpointFile | None, ranks: Ranks) -> None:
        self._checkpoint, self._ranks, self._due = checkpoint, ranks, 0.0

    def offer(self, state: Checkpoint, final: bool) -> None:
        started = time.monotonic()
        if self._checkpoint and (final or self._ranks.max([float(started >= self._due)])[0]):
            _save(self._checkpoint, state, self._ranks)
            self._due = started + (1 + _SOLVING_PER_SAVING) * (time.monotonic() - started)


def load(checkpoint: CheckpointFile | None, ranks: Ranks) -> Checkpoint | None:
    """Return the saved state, or None if there is none yet."""
    if checkpoint is None:
        return None
    path = checkpoint.path
    with ranks.together():
        check_writable(path)
    if not ranks.max([int(path.exists())])[0]:
        return None
    with ranks.together():
        header, x, y = map_checkpoint(path)
        identity, saved = json.loads(json.dumps(checkpoint.identity)), header.get("identity")
        if not isinstance(saved, dict):
            raise damaged(path)
        if differing := _differences(identity, saved):
            raise ValueError(
                f"the checkpoint {path} was made with different {differing}; repeat the first "
                "call, or delete the checkpoint to start over"
            )
        numbers = header.get("solver")
        whole = [x.shape, y.shape] == checkpoint.share.whole_shapes()
        if not (whole and isinstance(numbers, dict) and set(numbers) == set(_SOLVER_KEYS)):
            raise damaged(path)
        arrays = {name: np.array(values) for name, values in numbers.items()}
        return Checkpoint(checkpoint.share.load(x, y), **arrays)


def _save(checkpoint: CheckpointFile, state: Checkpoint, ranks: Ranks) -> None:
    numbers = {name: getattr(state, name).tolist() for name in _SOLVER_KEYS}
    create = partial(
        create_checkpoint,
        header={"identity": checkpoint.identity, "solver": numbers},
        shapes=checkpoint.share.whole_shapes(),
        dtype=NUMPY_DTYPES[state.point.x.dtype],
    )
    with staged(checkpoint.path, ranks, create) as path:
        _, x, y = map_checkpoint(path, "r+")
        checkpoint.share.save(state.point, x, y)
        flush(x)
        flush(y)
        del x, y  # Windows cannot rename a file that is mapped.


def _differences(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    return ", ".join(sorted(key for key in ours | theirs if ours.get(key) != theirs.get(key)))
