"""The check of CUDA kernels at their first use, and the fall-back to plain torch."""

import warnings
from collections.abc import Callable, Hashable
from importlib.util import find_spec

import torch

from torchpdhg._out_of_memory import is_out_of_memory

verdicts: dict[Hashable, bool] = {}


def passes(kind: Hashable, device: torch.device, find_differences: Callable[[], list[str]]) -> bool:
    """Say whether the kernels of a kind build, run, and agree with plain torch on a device.

    Args:
        kind: All that their code depends on. Each is checked once.
        find_differences: Runs them on a tiny problem, and names the results that are wrong.
    """
    if (kind, device) not in verdicts:
        verdicts[kind, device] = _check(device, find_differences)
    return verdicts[kind, device]


def _check(device: torch.device, find_differences: Callable[[], list[str]]) -> bool:
    if not find_spec("triton"):
        return False
    if device.type != "cuda" and not (device.type == "cpu" and is_interpreted()):
        raise ValueError(
            f"the triton back end runs on CUDA, but the problem is on {device}; move it there or "
            "use backend='auto'. To debug the kernels on the CPU, start Python with "
            "TRITON_INTERPRET=1"
        )
    try:
        _check_version()
        wrong = find_differences()
    except Exception as error:  # Triton, its assembler and the C compiler share no error type.
        if is_out_of_memory(error):
            raise  # It says nothing about the kernels, so it must not be remembered.
        fault = f"failed to build or run ({type(error).__name__}: {error})"
    else:
        if not wrong:
            return True
        fault = f"differ from plain torch (in {', '.join(wrong)})"
    warnings.warn(
        f"on {device}, the Triton kernels {fault}. backend='auto' falls back to plain "
        "torch, which is slower; backend='torch' does so without this warning",
        RuntimeWarning,
        stacklevel=3,
    )
    return False


def _check_version() -> None:
    import triton

    if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 4):
        raise ImportError(f"they need Triton 3.4, as in torch 2.8, not {triton.__version__}")


def is_interpreted() -> bool:
    """Triton reads TRITON_INTERPRET as it is imported, so ask one of its own functions."""
    import triton

    return not isinstance(triton.language.zeros, triton.JITFunction)
