"""The tracer of CUDA kernels, against NumPy."""

import numpy as np
import pytest
import torch

from tests.cuda.watch import DEVICE
from torchpdhg._tracing.symbols import clamp, log_ratio, sqrt, where
from torchpdhg._triton import kernel as kernels
from torchpdhg._triton.control import Variable, span, when
from torchpdhg._triton.kernel import kernel, upload
from torchpdhg._triton.tile import LINE, Tile, count_tiles
from torchpdhg._triton.values import constant

pytest.importorskip("triton")


def applied(formula, *arrays, numbers=()):
    @kernel
    def run(program, inputs, numbers, output):
        tile = Tile(program, output.shape, LINE)
        values = (array.load(tile.index, tile.inside()) for array in inputs)
        output.store(tile.index, tile.inside(), formula(*values, *numbers))

    inputs = tuple(upload(DEVICE, *arrays))
    output = torch.empty_like(inputs[0])
    with np.errstate(all="ignore"):
        run(count_tiles(output.shape, LINE), output.dtype, inputs, numbers, output)
    return output.cpu().numpy()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numbers_keep_the_digits_of_the_kernel(dtype):
    a, b = np.random.default_rng(0).uniform(0.5, 2, (2, 600)).astype(dtype)
    found = applied(
        lambda a, b, c, n: where(a < b, 0.1 / a, sqrt(b) - c) * n + clamp(-a, -np.inf, -1),
        *(a, b),
        numbers=(1 / 3, 7),
    )
    expected = np.where(a < b, 0.1 / a, np.sqrt(b) - 1 / 3) * 7 + np.minimum(-a, -1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=20 * np.finfo(dtype).eps)


def test_the_logarithm_of_a_ratio_keeps_its_digits_near_one():
    b = np.array([3.0, 7e-200, 0.3, 1e200, 5.0, 1.0])
    a = np.array([3 + 3e-13, 7.1e-200, 0.2, 1e-200, 5.0, 40.0])
    expected = np.log(a) - np.log(b)
    expected[:3] = np.log1p((a - b)[:3] / b[:3])
    np.testing.assert_allclose(applied(log_ratio, a, b), expected, rtol=1e-15)


@pytest.mark.parametrize(("count", "expected"), [(0, 0.0), (2, 2.0), (4, 2 * 6.0 + 1)])
def test_loops_and_branches_run_with_the_kernel(count, expected):
    def formula(x, count):
        total = Variable(0 * x)
        for k in span(count):
            total.value += x * k
        with when(count > 2):
            total.value += constant(1, np.float64)
        return total.value + 0 * (x * count)

    assert applied(formula, np.array([2.0]), numbers=(count,)) == [expected]


def test_what_is_repeated_is_loaded_once_and_what_is_unused_not_at_all(monkeypatch):
    sources = []
    monkeypatch.setattr(kernels, "_define", lambda *parts: sources.append(parts))
    monkeypatch.setattr(kernels, "launch", lambda *_: None)

    @kernel
    def run(program, used, unused, output):
        unused[program] * used[0]
        output.store([program], True, used[program] * used[program])

    run(1, torch.float32, *torch.ones(3, 1))
    ((_, parameters, body),) = sources
    assert (len(parameters), body.count("tl.load")) == (2, 1)
