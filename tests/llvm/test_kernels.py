"""The tracer's symbols against NumPy, and the threads that run its kernels."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

from tests.pretend import vector_bytes
from torchpdhg import denoise
from torchpdhg._llvm import kernel as compiler
from torchpdhg._llvm import stages
from torchpdhg._llvm.arrays import chunks
from torchpdhg._llvm.control import span
from torchpdhg._llvm.kernel import kernel
from torchpdhg._llvm.target import Target, lanes
from torchpdhg._tracing.symbols import clamp, log_ratio, sqrt

FORMULAS = {
    "log": log_ratio,
    "root": lambda a, _: 1 / sqrt(a),
    "mixed": lambda a, b: clamp(2 - a / b, -1, 0.5) * 0.1 + abs(-b),
}


@kernel
def apply(turn, formula, a, b, out):
    for chunk in chunks(a.shape[0], lanes(a.dtype)):
        out[chunk] = FORMULAS[formula](a[chunk], b[chunk])


def evaluate(formula, a, b):
    out = np.full(len(a) + 20, -7, a.dtype)
    stages.run([apply(formula, a, b, out)])
    assert (out[len(a) :] == -7).all()
    return out[: len(a)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [None, 32, 16])
def test_arithmetic_is_numpys_on_rows_of_any_length(dtype, width):
    with vector_bytes(width):
        for length in range(1, 35):
            a, b = 0.1 + np.random.default_rng(length).random((2, length), dtype)
            expected, rtol = np.clip(2 - a / b, -1, 0.5) * 0.1 + b, 8 * np.finfo(dtype).eps
            np.testing.assert_allclose(evaluate("mixed", a, b), expected, atol=rtol, rtol=0)
            np.testing.assert_allclose(evaluate("root", a, b), a**-0.5, rtol=rtol)


def test_the_logarithm_has_all_its_digits():
    rng = np.random.default_rng(0)
    a = np.exp(rng.uniform(-300, 300, 600))
    b = a * np.exp(rng.normal(size=600) * np.repeat([1e-12, 0.3, 50], 200))
    with localcontext(prec=50):
        exact = [float((Decimal(p) / Decimal(q)).ln()) for p, q in zip(a, b, strict=True)]
    np.testing.assert_allclose(evaluate("log", a, b), exact, rtol=1e-15)


def test_a_symbol_is_not_taken_for_a_truth_value():
    @kernel
    def branching(turn, x):
        x[0] = 1 if x[0] > 0 else 2

    with pytest.raises(TypeError, match="`when` or `where`"):
        branching(np.zeros(1))


@kernel
def add_reversed(turn, source, target):
    for _, start, stop in stages.share(turn, 1, source.shape[0]):
        for k in span(start, stop):
            target[k] = (target[k] + source[source.shape[0] - 1 - k] + turn.round) % 1009


@pytest.mark.parametrize("late", [False, True], ids=["together", "with threads that start late"])
def test_each_stage_ends_before_the_next_begins(late, monkeypatch):
    if late:
        monkeypatch.setattr(stages, "run_together", lambda tasks: [task() for task in tasks])
    (a, b), (c, d) = np.tile(np.arange(10_006).reshape(2, -1), (2, 1, 1))
    stages.run([add_reversed(a, b), add_reversed(b, a)], 5, range(3, 300))
    for k in range(3, 300):
        d = (d + c[::-1] + k) % 1009
        c = (c + d[::-1] + k) % 1009
    np.testing.assert_array_equal([a, b], [c, d])


def test_each_cpu_and_precision_has_its_own_entry_in_the_cache(monkeypatch):
    names = []
    monkeypatch.setattr(compiler, "cached_bytes", lambda name, build: names.append(name) or build())
    fresh = kernel(lambda turn, x: None)
    own = compiler.target()
    for cpu in own, own._replace(cpu="generic"):
        monkeypatch.setattr(compiler, "target", lambda cpu=cpu: cpu)
        for dtype in np.float32, np.float64, np.float32:
            fresh(np.zeros(3, dtype))
    assert len(set(names)) == len(names) == 4


def test_the_sweep_compiles_to_neon(monkeypatch):
    traced, load = {}, compiler._load

    def record(function, kinds, cpu):
        traced[function.__name__] = function, kinds
        return load(function, kinds, cpu)

    monkeypatch.setattr(compiler, "_load", record)
    denoise(np.eye(9, dtype=np.float32))
    arm = Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    monkeypatch.setattr("torchpdhg._llvm.target.target", lambda: arm)
    for name, arrangement in ("sweep", ".4s"), ("measure", ".2d"):
        module, machine = compiler.optimised(*traced[name], arm)
        lines = machine.emit_assembly(module).splitlines()
        assert any("fmla" in line and arrangement in line for line in lines)
