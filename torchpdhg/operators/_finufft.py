"""The nonuniform Fourier transform by finufft and cufinufft, with the interface of `Gridding`."""

import math
import warnings
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from torchpdhg._fork import kernel_threads
from torchpdhg._tensors import Shape
from torchpdhg._threads import run_together

# The error asked for, and the oversampling that reaches it soonest. The usual factor of two gives
# grids whose sides are powers of two, on which finufft's FFT takes three to five times as long.
# With 1.25 the image's edges are too inexact in float32 for a proof.
_ACCURACY = {torch.float32: (1e-6, 1.5), torch.float64: (1e-14, 1.75)}
_FEWEST_FOR_A_THREAD = 2**14  # pixels and samples; less work is done before a thread wakes up


class _Library:
    """Keeps a library's plans. A plan serves one call at a time, so concurrent calls make more."""

    name: str

    def __init__(
        self, frequencies: Tensor, size: Shape, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._size, self._count, self._dtype = size, len(frequencies), dtype
        self._points = (2 * math.pi * frequencies.T).to(dtype).contiguous().to(device)
        self._idle: dict[Any, list[Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": {}}

    def forward(self, images: Tensor) -> Tensor:
        target = images.new_empty((len(images), self._count))
        self._execute(2, images.resolve_conj().contiguous(), target)
        return target

    def adjoint(self, samples: Tensor) -> Tensor:
        target = samples.new_empty((len(samples), *self._size))
        self._execute(1, samples.resolve_conj().contiguous(), target)
        return target

    def _execute(self, kind: int, source: Tensor, target: Tensor) -> None:
        """Type 2 takes images to samples, and type 1 is its adjoint."""
        raise NotImplementedError

    def _borrow(self, key: Any, kind: int, points: Any, **options: Any) -> Any:
        try:
            return self._idle.setdefault(key, []).pop()
        except IndexError:
            precision = "complex64" if self._dtype == torch.float32 else "complex128"
            plan = import_module(self.name).Plan(kind, self._size, dtype=precision, **options)
            plan.setpts(*points)
            return plan


class Finufft(_Library):
    """Each transform runs on one thread, and the package's threads share the coils and the batch.

    finufft's own are OpenMP's, which hang after a fork and add up in no fixed order.
    """

    name = "finufft"

    def _execute(self, kind: int, source: Tensor, target: Tensor) -> None:
        sources, targets = source.numpy(), target.numpy()
        is_small = math.prod(self._size) + self._count < _FEWEST_FOR_A_THREAD
        threads = 1 if is_small else min(kernel_threads(), len(source))

        def work(first: int) -> None:
            plan = self._borrow(None, 2, self._points.numpy(), **self._options())
            for row in range(first, len(sources), threads):
                (plan.execute if kind == 2 else plan.execute_adjoint)(sources[row], targets[row])
            self._idle[None].append(plan)

        run_together([partial(work, first) for first in range(threads)])

    def _options(self) -> dict[str, Any]:
        eps, oversampling = _ACCURACY[self._dtype]
        return dict(eps=eps, upsampfac=oversampling, nthreads=1, allow_tol_too_small=1, showwarn=0)


class Cufinufft(_Library):
    name = "cufinufft"

    def _execute(self, kind: int, source: Tensor, target: Tensor) -> None:
        stream = torch.cuda.current_stream(source.device).cuda_stream
        # No transform is more exact than its rounded coordinates, and asking for that is an error.
        eps = max(_ACCURACY[self._dtype][0], torch.finfo(self._dtype).eps * max(self._size))
        options = dict(eps=eps, gpu_device_id=source.device.index, gpu_stream=stream)
        key = kind, len(source), stream
        plan = self._borrow(key, kind, self._points, n_trans=len(source), **options)
        plan.execute(source, target)
        self._idle[key].append(plan)


def library_for(device: torch.device) -> type[_Library] | None:
    """Return the library that serves a device, if it is installed."""
    library = {"cpu": Finufft, "cuda": Cufinufft}.get(device.type)
    try:
        if library is not None:
            import_module(library.name)
    except (ImportError, OSError):
        if library is Finufft:
            warnings.warn(
                "without finufft, NonuniformFourier takes several times as long; install it with: "
                "pip install 'torchpdhg[mri]'",
                stacklevel=2,
            )
        return None
    return library
