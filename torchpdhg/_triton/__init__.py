"""What the CUDA kernels share: the check at first use, and the fall-back to plain torch."""

import warnings
from collections.abc import Callable, Hashable
from functools import cache
from importlib.util import find_spec
from typing import Any

import torch


@cache
def checked(
    load: Callable[[], Any],
    find_differences: Callable[[Any, Any], list[str]],
    variant: Hashable,
    device: torch.device,
) -> Any:
    """Return the back end that `load` imports, or None if it fails or differs from plain torch.

    `find_differences(backend, variant)` names the results that are wrong on a tiny problem.
    """
    if not find_spec("triton"):
        return None
    if device.type != "cuda" and not (device.type == "cpu" and _interpreted()):
        raise ValueError(
            f"the triton back end runs on CUDA, but the problem is on {device}; move it there or "
            "use backend='auto'. To debug the kernels on the CPU, start Python with "
            "TRITON_INTERPRET=1"
        )
    try:
        _check_version()
        backend = load()
        wrong = find_differences(backend, variant)
    except torch.OutOfMemoryError:
        raise  # It says nothing about the kernels, so it must not be remembered.
    except Exception as error:  # Triton, its assembler and the C compiler share no error type.
        fault = f"failed to build or run ({type(error).__name__}: {error})"
    else:
        if not wrong:
            return backend
        fault = f"differ from plain torch (in {', '.join(wrong)})"
    warnings.warn(
        f"on {device}, the Triton kernels {fault}. backend='auto' falls back to plain "
        "torch, which is slower; backend='torch' does so without this warning",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def _check_version() -> None:
    import triton

    if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 4):
        raise ImportError(f"they need Triton 3.4, as in torch 2.8, not {triton.__version__}")


def _interpreted() -> bool:
    """Triton reads TRITON_INTERPRET as it is imported, so ask one of its own functions."""
    import triton

    return not isinstance(triton.language.zeros, triton.JITFunction)
