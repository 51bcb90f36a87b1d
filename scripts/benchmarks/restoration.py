"""TV deblurring and inpainting of a 512² picture, against DeepInverse and PyProximal.

Ours is the whole default call, up to its proof. A peer runs until its objective is as low as ours.
It runs its own Chambolle-Pock iteration in float32, with a closed-form prox of the data term and
with the best step ratio for each task, and it is told when to stop. Ours chooses its steps itself.
`python -m benchmarks.restoration`, run in scripts/, searches for the peers' steps again.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import skimage.data
import torch
from scipy import fft

from benchmarks._timing import fastest, print_table
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators import Convolution, Gradient, Mask, gaussian_kernel, motion_kernel

MOST_ITERATIONS, CHECK_EVERY = 3000, 5
Watch = Callable[[Any], None]


class Task(NamedTuple):
    name: str
    operator: Any
    observed: torch.Tensor
    weight: float
    tau: float  # the peers' best primal step

    def objective(self, image: Any) -> float:
        x = torch.as_tensor(image).double().reshape(self.observed.shape)
        variation = Gradient(x.shape)(x).square().sum(0).sqrt().sum()
        return float(
            (self.operator(x) - self.observed).square().sum() / 2 + self.weight * variation
        )

    def start(self) -> torch.Tensor:
        """The data, with its mean in any holes."""
        if not isinstance(self.operator, Mask):
            return self.observed
        return self.observed.where(self.operator.mask, self.observed[self.operator.mask].mean())


def tasks() -> Iterator[Task]:
    clean = torch.from_numpy(skimage.data.camera()) / 255
    generator = torch.Generator().manual_seed(0)
    noise = 0.01 * torch.randn(clean.shape, generator=generator)
    for name, kernel, weight, tau in (
        ("deblur, Gaussian of σ = 2", gaussian_kernel(2.0), 1e-3, 6.5),
        ("deblur, motion of 15 pixels", motion_kernel(15, 30), 2e-3, 2.5),
    ):
        blur = Convolution(kernel, clean.shape, "circular")
        yield Task(name, blur, blur(clean) + noise, weight, tau)
    mask = Mask(torch.rand(clean.shape, generator=generator) < 0.4)
    yield Task("inpaint, 60% lost", mask, mask(clean + noise), 0.01, 0.7)


def with_deepinv(task: Task, iterations: int, watch: Watch | None = None) -> Any:
    import deepinv

    shape, y = (1, *task.observed.shape), task.observed[None, None]
    if isinstance(task.operator, Mask):
        physics = deepinv.physics.Inpainting(shape, task.operator.mask[None].float())
    else:
        physics = deepinv.physics.BlurFFT(shape, task.operator.kernel[None, None].float())
    tv, x = deepinv.models.TVDenoiser, task.start()[None, None]
    iterator = deepinv.optim.optim_iterators.CPIteration(g_first=True)
    # The weight goes into K, so that the prior is a plain norm.
    steps = {
        "stepsize": task.tau,
        "stepsize_dual": 1 / (8 * task.tau * task.weight**2),
        "K": lambda x: tv.nabla(task.weight * x),
        "K_adjoint": lambda u: task.weight * tv.nabla_adjoint(u),
        "lambda": 1.0,
        "beta": 1.0,
        "g_param": None,
    }
    state = {"est": (x, x, torch.zeros(*x.shape, 2))}
    fidelity, prior = deepinv.optim.L2(), deepinv.optim.L12Prior(l2_axis=-1)
    with torch.no_grad():
        for _ in range(iterations):
            state = iterator(state, fidelity, prior, steps, y, physics)
            if watch:
                watch(state["est"][0])
    return state["est"][0]


def with_pyproximal(task: Task, iterations: int, watch: Watch | None = None) -> Any:
    import pylops
    import pyproximal

    shape, tau, prox = tuple(task.observed.shape), np.float32(task.tau), _data_prox(task)

    class DataTerm(pyproximal.ProxOperator):
        """PyProximal's own L2 would solve a linear system by iterations at each step."""

        def __call__(self, x: np.ndarray) -> float:
            return 0.0  # asked only for reports

        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            return prox(x.reshape(shape)).ravel()

    return pyproximal.optimization.primaldual.PrimalDual(
        DataTerm(None, False),
        pyproximal.L21(ndim=2, sigma=task.weight),
        pylops.Gradient(shape, kind="forward", dtype="float32"),
        task.start().numpy().ravel(),
        tau,
        1 / (8 * tau),
        niter=iterations,
        callback=watch,
    )


def _data_prox(task: Task) -> Callable[[np.ndarray], np.ndarray]:
    source = task.tau * task.operator.adjoint(task.observed).numpy()
    if isinstance(task.operator, Mask):
        gain = (1 / (1 + task.tau * task.operator.mask)).numpy()
        return lambda x: gain * (x + source)
    point = torch.zeros_like(task.observed)
    point[0, 0] = 1
    gain = 1 / (1 + task.tau * np.abs(fft.rfft2(task.operator(point).numpy())) ** 2)
    threads = torch.get_num_threads()
    return lambda x: fft.irfft2(gain * fft.rfft2(x + source, workers=threads), workers=threads)


def with_torchpdhg(task: Task) -> Any:
    return restore_with_result(task.observed, task.operator, task.weight)


def goal_of(task: Task) -> float:
    return task.objective(with_torchpdhg(task)[0])


def peer_iterations(peer: Callable[..., Any], task: Task, goal: float) -> int:
    count = 0

    def watch(x: Any) -> None:
        nonlocal count
        count += 1
        if count % CHECK_EVERY == 0 and task.objective(x) <= goal:
            raise StopIteration

    try:
        peer(task, MOST_ITERATIONS, watch)
    except StopIteration:
        return count
    return MOST_ITERATIONS


def _row(task: Task) -> list[str]:
    ours, (image, result) = fastest(partial(with_torchpdhg, task), repeats=10)
    cells, goal = [task.name, f"{ours:.3f} s, {int(result.iterations)}"], task.objective(image)
    for peer in with_deepinv, with_pyproximal:
        count = peer_iterations(peer, task, goal)
        seconds, _ = fastest(partial(peer, task, count), repeats=3)
        cells.append(f"{seconds:.2f} s, {count}: {seconds / ours:.1f}x")
    return cells


def run() -> None:
    header = [
        "512², equal objective: time, iterations",
        "torchpdhg",
        "DeepInverse",
        "PyProximal",
    ]
    print_table(header, map(_row, tasks()))


def tune() -> None:
    """Print the peers' iterations around their stored step. Both run the same recursion."""

    def row(task: Task) -> list[str]:
        goal, steps = goal_of(task), [task.tau * math.sqrt(2) ** k for k in range(-2, 3)]
        counts = (peer_iterations(with_pyproximal, task._replace(tau=t), goal) for t in steps)
        return [task.name, *(f"{t:.2g}: {count}" for t, count in zip(steps, counts, strict=True))]

    print_table(["τ: iterations", *[""] * 5], map(row, tasks()))


if __name__ == "__main__":
    tune()
