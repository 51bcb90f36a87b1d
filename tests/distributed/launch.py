"""Real processes on the loopback interface, forked from one that has already imported torch."""

import multiprocessing
import os
import socket
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
PRELOADED = ["torchpdhg.cli._images._slabs", "torchpdhg.distributed._fit", "torchpdhg.imaging"]
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def _enter(environment, work, arguments):
    import torch

    os.environ.update(environment)
    torch.set_num_threads(1)
    sys.exit(work(*arguments))


def launch(count, work, *arguments):
    """Run `work` on each rank, in the environment that torchrun gives. Return the exit statuses."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    shared = {**LOOPBACK, "MASTER_PORT": free_port(), "WORLD_SIZE": str(count)}
    ranks = [
        context.Process(target=_enter, args=({**shared, "RANK": str(rank)}, work, arguments))
        for rank in range(count)
    ]
    try:
        for rank in ranks:
            rank.start()
        for rank in ranks:
            rank.join(120)
        return [rank.exitcode for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
