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

from torchpdhg.cli._arguments import positive
from torchpdhg.cli._console import FAILED, UsageError, note
from torchpdhg.cli._startup import importing

if TYPE_CHECKING:
    from torchpdhg._ranks import Ranks

T = TypeVar("T")
_RANK_TIMEOUT = 300  # seconds


def add_rank_timeout(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--rank-timeout",
        type=positive,
        default=_RANK_TIMEOUT,
        metavar="SECONDS",
        help=f"under torchrun, give up on a rank that is silent so long (default: {_RANK_TIMEOUT})",
    )


def launched() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))


def own_device(name: str) -> str:
    """Resolve `--device`. Under torchrun, each process on a machine takes a GPU of its own."""
    import torch

    from torchpdhg._checks import resolve_device

    if name in ("auto", "cuda") and launched() and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
    try:
        device = resolve_device(name, torch.device("cpu"))
    except ValueError as error:  # It begins with the word "device".
        raise UsageError(f"--{error}") from error
    if device.type == "meta":
        raise UsageError("--device 'meta' cannot be used (it holds no data); try 'cpu'")
    return str(device)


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
            _check_one_gpu_each()
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if on_gpu else "gloo", timeout=timedelta(seconds=timeout))
        try:
            yield Ranks.of(None)
        except RuntimeError as error:  # Gloo has no type of its own for these.
            if re.search(r"Timed out waiting", str(error)):
                raise TimeoutError(
                    f"another rank was silent for {timeout:g} seconds; if it is only slow, "
                    "raise --rank-timeout"
                ) from error
            if re.search(r"Connection (closed|reset) by peer|Broken pipe", str(error)):
                raise ConnectionError(
                    "another rank has stopped: it failed or was killed"
                ) from error
            raise
        finally:
            dist.destroy_process_group()


def _check_one_gpu_each() -> None:
    """NCCL would fail much later, with "Duplicate GPU detected". Every rank sees the same here."""
    import torch

    ranks, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
    if ranks > gpus:
        raise UsageError(
            f"{ranks} ranks on this machine need a GPU each, but it has {gpus}; start torchrun "
            f"with --nproc-per-node {gpus}, or pass --device cpu"
        )


def share_out(jobs: list[T], work: Callable[[list[T]], int], args: argparse.Namespace) -> int:
    """Have each rank `work` on its share of the jobs, and return the worst exit status."""
    if not launched():
        return work(jobs)
    with importing():
        import torch.distributed as dist

        from torchpdhg._ranks import Ranks

    with joined("cpu", args.rank_timeout) as ranks:
        if ranks.index == 0 and len(jobs) == 1 < ranks.count:
            note("this job cannot be cut into slabs, so one rank does all of it", args)
        # Shares may differ by hours. A rank that dies is still noticed, by its closed connection.
        patient = Ranks(dist.new_group(timeout=timedelta(days=365)))
        return worst_status(work(jobs[ranks.index :: ranks.count]), patient)


def worst_status(status: int, ranks: "Ranks") -> int:
    """Wait for all ranks, and return the status that they all exit with.

    A rank that left early with any but 0 would have torchrun kill those that are still working.
    """
    failed, highest = ranks.max([int(status == FAILED), status]).tolist()
    return FAILED if failed else highest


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
