"""Explains a device's lack of memory."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_FIGURES = re.compile(r"Tried to allocate .*? is free\.")  # in the message of torch's allocator


def out_of_memory(error: Exception, device: torch.device, size: int, remedy: str) -> Exception:
    """Return an error of torch's own type, for work that takes `size` bytes or more."""
    from torchpdhg._memory import readable_size

    figures = _FIGURES.search(str(error))
    return torch.OutOfMemoryError(
        f"{device} is out of memory: the solve needs at least {readable_size(size)}. "
        + (f"{figures[0]} " if figures else "")
        + f"Free some of it, or {remedy}"
    )


@contextmanager
def needing(device: torch.device, size: int) -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        remedy = "use float32, a smaller batch, or device='cpu' (--device cpu)"
        raise out_of_memory(error, device, size, remedy) from None
