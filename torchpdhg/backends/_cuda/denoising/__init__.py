"""Offers the Triton back end for denoising, once it has passed a check on the device."""

import warnings
from functools import cache

import torch

from torchpdhg._saddle.denoising import Denoising
from torchpdhg.backends._cuda.denoising.check import Variant, find_differences, variant_of
from torchpdhg.backends._torch import Backend


def accelerate(structure: Denoising) -> Backend | None:
    device = structure.problem.device
    if device.type != "cuda" and not (device.type == "cpu" and _interpreted()):
        raise ValueError(
            f"the triton back end runs on CUDA, but the problem is on {device}; move it there or "
            "use backend='auto'. To debug the kernels on the CPU, start Python with "
            "TRITON_INTERPRET=1"
        )
    backend = _checked_backend(variant_of(structure))
    return backend(structure) if backend else None


@cache
def _checked_backend(variant: Variant) -> type[Backend] | None:
    try:
        backend = _import_backend()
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
        f"on {variant.device}, the Triton kernels {fault}. backend='auto' falls back to plain "
        "torch, which is slower; backend='torch' does so without this warning",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def _import_backend() -> type[Backend]:
    """Import Triton no sooner than this, so that a broken or old one leads to the fallback."""
    import triton

    if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 4):
        raise ImportError(f"they need Triton 3.4, as in torch 2.8, not {triton.__version__}")
    from torchpdhg.backends._cuda.denoising.backend import FusedDenoising

    return FusedDenoising


def _interpreted() -> bool:
    """Triton reads TRITON_INTERPRET as it is imported, so ask one of its own functions."""
    import triton

    return not isinstance(triton.language.zeros, triton.JITFunction)
