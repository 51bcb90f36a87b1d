"""TF32, by an operator that rounds to 10 bits whenever torch's flags allow it."""

import subprocess
import sys
import threading

import pytest
import torch

from tests.pretend import PretendDevice
from torchpdhg._precision import full_precision
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators import Convolution, LinearOperator, motion_kernel

CUDA = torch.device("cuda")
BLUR = Convolution(motion_kernel(3, 30), (12, 14))
DATA = BLUR(torch.rand(12, 14, generator=torch.Generator().manual_seed(0)))


class Rounding(LinearOperator):
    """A convolution as cuDNN does it. TF32 is its default, so no flag has to be set."""

    def __init__(self):
        super().__init__(BLUR.in_shape, BLUR.out_shape)

    def _apply(self, x):
        return BLUR.apply(self._read(x))

    def _adjoint(self, y):
        return BLUR.adjoint(self._read(y))

    def _norm(self):
        return BLUR.norm()

    def _read(self, x):
        rounds = x.is_cuda and torch.backends.cudnn.conv.fp32_precision == "tf32"
        return x.half().float() if rounds and x.dtype == torch.float32 else x


def test_a_solve_and_a_lone_product_do_not_round():
    expected, _ = restore_with_result(DATA, Rounding(), 0.01, backend="torch", tol=0, max_iter=50)
    with PretendDevice("cuda") as pretend:
        data, operator = DATA.to(pretend.device), Rounding()
        assert not torch.equal(operator._apply(data).cpu(), BLUR(DATA))
        assert torch.equal(operator(data).cpu(), BLUR(DATA))
        found, _ = restore_with_result(data, operator, 0.01, backend="torch", tol=0, max_iter=50)
        torch.testing.assert_close(found.cpu(), expected)


def test_the_last_thread_to_leave_restores_the_flags():
    entered, left = threading.Event(), threading.Event()
    seen = []

    def other():
        with full_precision(CUDA):
            entered.set()
            left.wait()
            seen.append(torch.backends.cudnn.conv.fp32_precision)

    thread = threading.Thread(target=other)
    with full_precision(CUDA):
        thread.start()
        entered.wait()
    left.set()
    thread.join()
    assert (seen, torch.backends.cudnn.conv.fp32_precision) == (["ieee"], "tf32")


# Some of torch's defaults cannot be set again, so these run in a process of their own.
SETTINGS = """
import os, sys, torch
from torchpdhg._precision import full_precision
b = torch.backends
leaves = dict(cuda=(b.cuda.matmul, b.cudnn.conv), cpu=(b.mkldnn.matmul, b.mkldnn.conv))

def flags():
    found = [n.fp32_precision for n in (b, b.cudnn, b.mkldnn, *leaves["cuda"], *leaves["cpu"])]
    for older in torch.get_float32_matmul_precision, lambda: b.cudnn.allow_tf32:
        try:
            found.append(older())
        except RuntimeError:
            found.append(None)
    return found

def after(setting, kinds):
    read, write = os.pipe()
    if not os.fork():
        exec(setting)
        for kind in kinds:
            with full_precision(torch.device(kind)):
                assert all(leaf.fp32_precision in ("ieee", "none") for leaf in leaves[kind])
        before = flags()
        b.fp32_precision = "ieee"  # This reaches only the flags that were never set.
        os.write(write, repr((before, flags())).encode())
        os._exit(0)
    os.close(write)
    return os.read(read, 1000)

for setting in sys.argv[1:]:
    found, expected = after(setting, ["cuda", "cpu"]), after(setting, [])
    assert found == expected != b"", (setting, found, expected)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_the_flags_are_left_as_they_were_found():
    settings = [
        "pass",
        "torch.set_float32_matmul_precision('high')",
        "torch.set_float32_matmul_precision('medium')",
        "b.cuda.matmul.allow_tf32 = True",
        "b.cudnn.allow_tf32 = False",
        "b.fp32_precision = 'tf32'",
        "b.cuda.matmul.fp32_precision = 'tf32'",
        "b.mkldnn.conv.fp32_precision = 'bf16'",
    ]
    subprocess.run([sys.executable, "-c", SETTINGS, *settings], check=True)
