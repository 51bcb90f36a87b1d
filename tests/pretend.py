"""A stand-in for a GPU that has values, so that whole solves can run on it.

FakeTensorMode has none, and so cannot get past the loop's first check. Here the tensors stay on
the CPU, and those "on the device" carry a mark. They obey a GPU's rules, and every operation that
would make the host wait is recorded.
"""

import contextlib
import os
import traceback
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchpdhg._llvm import target
from torchpdhg._triton import kernel

# Their results, or the sizes of those, depend on the values.
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
READS |= {"nonzero", "unique", "masked_select"}
# Of their arguments, only the first decides where the result is.
LIKE_FIRST = {"new_tensor", "expand_as", "reshape_as", "view_as"}


def is_marked(value):
    return isinstance(value, Tensor) and vars(value).get("on_device", False)


class PretendDevice(TorchFunctionMode):
    """While this is entered, `device` can be used. `waits` lists the lines that waited for it."""

    def __init__(self, kind):
        super().__init__()
        self.device, self.waits, self.uploads = torch.device(kind, 0), [], 0
        self._arriving = []  # copies to the host, which hold NaN or ones until the next wait

    def __enter__(self):
        self._kernels = mock.patch.object(kernel, "launch", partial(self._launch, kernel.launch))
        self._kernels.start()
        return super().__enter__()

    def __exit__(self, *error):
        self._kernels.stop()
        return super().__exit__(*error)

    def _launch(self, launch, *arguments):
        """Triton's interpreter runs the kernel, on tensors that must all be on the device."""
        if not all(is_marked(tensor) for tensor in arguments if isinstance(tensor, Tensor)):
            raise ValueError("a kernel was given a CPU tensor")
        with torch._C.DisableTorchFunction():
            launch(*arguments)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__":
            name = func.__self__.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        marked = any(map(is_marked, tensors[:1] if name in LIKE_FIRST else tensors))

        if name in ("to", "cpu"):
            return self._move(args[0], *(args[1:] if name == "to" else ["cpu"]), **kwargs)
        if name == "pin_memory":
            return args[0]
        kwargs.pop("pin_memory", None)
        if name == "numpy" and kwargs.get("force"):
            return self._move(args[0].detach(), "cpu").numpy()
        if kwargs.get("device") is not None or name in ("as_tensor", "new_tensor"):
            return self._create(func, name, args, kwargs, marked)
        if not marked:
            return func(*args, **kwargs)
        if name == "device":
            return self.device
        if name in ("is_cpu", "is_cuda", "is_mps"):
            return name == f"is_{self.device.type}"
        if name in ("numpy", "__array__"):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        if name == "copy_":
            return self._copy(*args, **kwargs)

        self._check(name, args, kwargs, tensors)
        return self._mark(func(*args, **kwargs))

    def _check(self, name, args, kwargs, tensors):
        # Arithmetic takes a number that is held in a CPU tensor, but `clamp` does not.
        on_host = [t for t in tensors if not is_marked(t) and (t.ndim or name.startswith("clamp"))]
        if name in READS:
            self._wait()
        elif name in ("__getitem__", "__setitem__") and is_marked(args[0]):
            indices = [i for i in tree_leaves(args[1]) if isinstance(i, Tensor | np.ndarray)]
            if on_host or any(not is_marked(i) or i.dtype == torch.bool for i in indices):
                self._wait()
        elif on_host or any(isinstance(leaf, np.ndarray) for leaf in tree_leaves((args, kwargs))):
            raise RuntimeError(f"{name} got tensors on both {self.device} and the CPU")

    def _create(self, func, name, args, kwargs, marked):
        if kwargs.get("device") is not None:
            there = torch.device(kwargs.pop("device")).type != "cpu"
        else:
            there = marked
        result = func(*args, **kwargs)
        from_values = name in ("tensor", "as_tensor", "new_tensor")
        if from_values and there != is_marked(args[name == "new_tensor"]):
            result = result.clone()
            self._cross(result, there, non_blocking=False)
        return self._mark(result) if there else result

    def _move(self, tensor, *args, copy=False, **kwargs):
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        there = is_marked(tensor) if device is None else device.type != "cpu"
        if args and isinstance(args[0], Tensor):
            there = is_marked(args[0])
        moves = there != is_marked(tensor)
        result = tensor.to(dtype or tensor.dtype, copy=copy or moves)
        if moves:
            self._cross(result, there, non_blocking)
        return self._mark(result) if there else result

    def _copy(self, target, source, non_blocking=False):
        target.copy_(source)
        if is_marked(target) != is_marked(source):
            self._cross(target, is_marked(target), non_blocking)
        return target

    def _cross(self, result, to_device, non_blocking):
        self.uploads += to_device
        if not non_blocking:
            self._wait()
        elif not to_device:
            self._arriving.append((result, result.clone()))
            result.fill_(torch.nan if result.is_floating_point() else 1)

    def _mark(self, result):
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor):
                if self.device.type == "mps" and leaf.dtype == torch.float64:
                    raise TypeError("MPS doesn't support float64")
                leaf.on_device = True
        return result

    def _wait(self):
        while self._arriving:
            Tensor.copy_(*self._arriving.pop())
        frames = traceback.StackSummary.extract(traceback.walk_stack(None), lookup_lines=False)
        ours = [frame for frame in frames if "torchpdhg" in Path(frame.filename).parts]
        self.waits.append(" < ".join(f"{Path(f.filename).name}:{f.lineno}" for f in ours[:3]))


@contextlib.contextmanager
def vector_bytes(width):
    """Have the kernels use narrower vectors than this CPU's own, as other CPUs would."""
    own = target.target()
    if width is None or width >= own.vector_bytes:
        yield
        return
    chosen = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    if width == 16:
        chosen = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    try:
        with mock.patch.dict(os.environ, chosen):
            target.target.cache_clear()
            target.target()
        yield
    finally:
        target.target.cache_clear()
