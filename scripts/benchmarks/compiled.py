"""`backend="compile"` beside plain torch, on problems of a user's own functions and operators."""

from collections.abc import Iterator
from functools import partial

from torch import Tensor
from torch._inductor.utils import fresh_cache

from benchmarks._timing import fastest, in_turns, print_table
from benchmarks.cuda import noisy_picture
from torchpdhg import Problem, functions, operators, solve

_SIZE, _ITERATIONS = (512, 512), 1000


class _Absolute(functions.Function):
    def value(self, x: Tensor) -> Tensor:
        return 0.1 * x.abs().sum()

    def prox(self, x: Tensor, step: float) -> Tensor:
        return x - x.clamp(-0.1 * step, 0.1 * step)


def run() -> None:
    header = [f"512², {_ITERATIONS} iterations with their checks", "torch", "compile", "ratio"]
    print_table([*header, "first compilation"], _rows())


def _rows() -> Iterator[list[str]]:
    image, D = noisy_picture(_SIZE), operators.Gradient(_SIZE)
    blur = operators.Custom(
        lambda x: (x + x.roll(1, 0)) / 2, _SIZE, adjoint=lambda y: (y + y.roll(-1, 0)) / 2
    )
    fit = functions.SquaredL2(offset=image)
    problems = {
        "a function of one's own": Problem(fit, _Absolute(), D),
        "the same with ℓ1, which restarts": Problem(functions.L1(offset=image), _Absolute(), D),
        "an operator of one's own": Problem(None, [fit, functions.L21(0.1)], [blur, D]),
    }
    for name, problem in problems.items():
        call = partial(solve, problem, tol=0, max_iter=_ITERATIONS)
        with fresh_cache():
            first = fastest(partial(call, backend="compile", max_iter=20), 1)[0]
        plain, fused = in_turns([partial(call, backend=name) for name in ("torch", "compile")], 3)
        yield [name, f"{plain:.2f} s", f"{fused:.2f} s", f"{plain / fused:.1f}x", f"{first:.0f} s"]
