"""Joining the other processes when torchrun has started the command."""

import argparse
import contextlib
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, TypeVar

from torchpdhg.cli._arguments import positive, resolve_device
from torchpdhg.cli._console import say

if TYPE_CHECKING:
    from torchpdhg._ranks import Ranks

T = TypeVar("T")
_TIMEOUT = 300


def add_timeout(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--timeout",
        type=positive,
        default=_TIMEOUT,
        metavar="SECONDS",
        help=f"under torchrun, give up on a rank that is silent so long (default: {_TIMEOUT})",
    )


def launched() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))


def own_device(name: str) -> str:
    """Resolve `--device`. Under torchrun, each process on a machine takes a GPU of its own."""
    device = resolve_device(name)
    if device != "cuda" or not launched():
        return device
    import torch

    return f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"


@contextlib.contextmanager
def joined(device: str, timeout: float) -> Iterator["Ranks"]:
    """Yield all ranks, or this process alone if torchrun did not start it."""
    import torch
    import torch.distributed as dist

    from torchpdhg._ranks import Ranks

    with _terminating_cleanly():
        if not launched():
            yield Ranks()
            return
        on_gpu = device.startswith("cuda")
        if on_gpu:
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if on_gpu else "gloo", timeout=timedelta(seconds=timeout))
        try:
            yield Ranks.of(None)
        except RuntimeError as error:  # Gloo has no type of its own for these.
            if re.search(r"Timed out waiting", str(error)):
                raise TimeoutError(
                    f"another rank was silent for {timeout:g} seconds; if it is only slow, "
                    "raise --timeout"
                ) from error
            if re.search(r"Connection (closed|reset) by peer|Broken pipe", str(error)):
                raise ConnectionError(
                    "another rank has stopped: it failed or was killed"
                ) from error
            raise
        finally:
            dist.destroy_process_group()


def share_out(jobs: list[T], work: Callable[[list[T]], int], args: argparse.Namespace) -> int:
    """Have each rank `work` on its share of the jobs, and return the worst exit status."""
    if not launched():
        return work(jobs)
    import torch.distributed as dist

    from torchpdhg._ranks import Ranks

    with joined("cpu", args.timeout) as ranks:
        if ranks.index == 0 and len(jobs) == 1 < ranks.count:
            say("note: this job cannot be cut into slabs, so one rank does all of it")
        # Shares may differ by hours. A rank that dies is still noticed, by its closed connection.
        patient = Ranks(dist.new_group(timeout=timedelta(days=365)))
        status = work(jobs[ranks.index :: ranks.count])
        # Leaving early with an error would have torchrun kill the ranks that are still working.
        return int(patient.max([status])[0])


@contextlib.contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """torchrun ends the other ranks of a dead one by SIGTERM; let them remove unfinished files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
