"""Recognises a device's lack of memory."""

import re

import torch

# CUDA's libraries allocate for themselves, and fail with a plain RuntimeError.
OF_A_LIBRARY = re.compile(r"CUDA error: out of memory|_ALLOC_FAILED|CUFFT_INTERNAL_ERROR")


def is_out_of_memory(error: BaseException | None) -> bool:
    if isinstance(error, torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(OF_A_LIBRARY.search(str(error)))
