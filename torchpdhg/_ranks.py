"""The processes that solve one problem together, over torch.distributed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchpdhg._tensors import zeros


class Ranks:
    """A process group, or with None this process alone. All ranks must make the same calls."""

    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.index = 0 if group is None else dist.get_rank(group)
        self.count = 1 if group is None else dist.get_world_size(group)
        if self.index < 0:
            raise ValueError("this process is not in the group; call from its members only")
        # Such as "cpu:gloo,cuda:nccl". Unlike `get_backend`, it also names what torch has chosen.
        pairs = "cpu:" if group is None else dist.get_backend_config(group)
        self._backends = dict(pair.split(":") for pair in pairs.split(","))

    @classmethod
    def of(cls, group: Any) -> "Ranks":
        """Return `group`, or else the default group if there is one."""
        started = dist.is_available() and dist.is_initialized()
        return cls(dist.group.WORLD if group is None and started else group)

    def sum_(self, tensor: Tensor) -> Tensor:
        """Add a contiguous tensor up over the ranks, in place."""
        return self._reduce(tensor, "SUM")

    def sum(self, values: Any) -> np.ndarray:
        return self._reduce(torch.from_numpy(np.array(values, order="C")), "SUM").numpy()

    def max(self, values: Any) -> np.ndarray:
        return self._reduce(torch.from_numpy(np.array(values, order="C")), "MAX").numpy()

    def concatenate(self, values: np.ndarray) -> np.ndarray:
        """Join each rank's one-dimensional array, in the order of the ranks."""
        lengths = self.sum(len(values) * (np.arange(self.count) == self.index))
        start, joined = lengths[: self.index].sum(), np.zeros(lengths.sum(), values.dtype)
        joined[start : start + len(values)] = values
        return self.sum(joined) if len(joined) else joined

    def swap(self, outgoing: dict[int, Tensor]) -> dict[int, Tensor]:
        """Send a tensor to each of some ranks, and receive one of the same shape from each."""
        sent = {peer: self._transportable(tensor) for peer, tensor in outgoing.items()}
        # Not torch's allocator, whose aligned blocks fragment the heap over many messages.
        received = {peer: zeros(tuple(t.shape), t.dtype, t.device) for peer, t in sent.items()}
        transfers = [
            dist.P2POp(action, tensor, dist.get_global_rank(self._group, peer), self._group)
            for action, tensors in ((dist.isend, sent), (dist.irecv, received))
            for peer, tensor in tensors.items()
        ]
        for request in dist.batch_isend_irecv(transfers) if transfers else ():
            request.wait()
        return {peer: tensor.to(outgoing[peer].device) for peer, tensor in received.items()}

    def texts(self, text: str) -> list[str]:
        """Return each rank's text."""
        encoded = np.frombuffer(text.encode(errors="surrogateescape") + b"\0", np.uint8)
        return self.concatenate(encoded).tobytes().decode(errors="surrogateescape").split("\0")[:-1]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Guard work that involves no other rank: if it fails on one, it raises on all."""
        try:
            yield
        except Exception as error:
            self.texts(f"rank {self.index}: {error or type(error).__name__}")
            raise
        if failure := next(filter(None, self.texts("")), None):
            raise ValueError(failure)

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        if self.count == 1:
            return tensor
        travelling = self._transportable(tensor)
        dist.all_reduce(travelling, getattr(dist.ReduceOp, operation), self._group)
        return tensor if travelling is tensor else tensor.copy_(travelling)

    def _transportable(self, tensor: Tensor) -> Tensor:
        """Gloo can send only from the host, and NCCL only from this rank's GPU."""
        has_nccl = self._backends.get("cuda") == "nccl"
        on_gpu = has_nccl and (tensor.is_cuda or "cpu" not in self._backends)
        return (tensor.cuda() if on_gpu else tensor.cpu()).contiguous()
