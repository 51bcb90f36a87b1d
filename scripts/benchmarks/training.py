"""A batch of ROF problems beside DeepInverse, and the transform in a loader's workers."""

import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from unittest import mock

import skimage.data
import torch
from torch import Tensor
from torch.utils.data import DataLoader

import torchpdhg
from benchmarks._timing import ROOT, fastest, peak_bytes, print_table
from torchpdhg.problems import denoising

Layer = Callable[[Tensor, Tensor], Tensor]

_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
_BATCH, _SMALL_BATCH, _SIDE = 64, 8, 224  # The peer's backward pass needs the small batch.
_NOISE = _WEIGHT = 0.1
_PEER_STEPS = (0.01, 0.02, 0.04, 0.08, 0.16)  # Its default is the first.
_PEER_RELAXATIONS = (1.99, 1.8)  # likewise


def run() -> None:
    """Print the figures as Markdown tables."""
    print(f"\nOn {torch.cuda.get_device_name() if _DEVICE == 'cuda' else 'the CPU'}.")
    count, tau, rho = _tune_peer(pictures(_SMALL_BATCH)[1])
    print(f"DeepInverse reaches our objective soonest with {tau=} and {rho=}: {count} iterations.")
    header = ["ROF on N × 3 × 224 × 224", "N", "torchpdhg", "DeepInverse", "ratio"]
    print_table(header, _beside_the_peer(count, tau, rho))
    print_table(["work", "torchpdhg"], _alone())
    print_table(["ROF gradient against finite differences", "float32", "float64"], _errors())


def pictures(count: int) -> tuple[Tensor, Tensor]:
    """Return clean and noisy crops of four photographs."""
    generator = torch.Generator().manual_seed(0)
    names = "astronaut", "chelsea", "coffee", "rocket"
    photographs = [torch.from_numpy(getattr(skimage.data, name)()) for name in names]
    clean = torch.empty(count, 3, _SIDE, _SIDE)
    for index, crop in enumerate(clean):
        photograph = photographs[index % len(names)]
        top, left = (
            torch.randint(n - _SIDE, (), generator=generator) for n in photograph.shape[:2]
        )
        crop.copy_(photograph[top : top + _SIDE, left : left + _SIDE].permute(2, 0, 1) / 255)
    noisy = torch.randn(clean.shape, generator=generator).mul_(_NOISE).add_(clean)
    return clean.to(_DEVICE), noisy.to(_DEVICE)


def ours(**options: object) -> Layer:
    return partial(torchpdhg.denoise, fidelity="l2", **options)


def peer(count: int, tau: float, rho: float) -> Layer:
    from deepinv.models import TVDenoiser

    # A new one for each call, since it would start from its last result.
    return lambda x, weight: TVDenoiser(tau=tau, rho=rho, n_it_max=count, crit=0)(x, weight)


def forward(layer: Layer, _: Tensor, noisy: Tensor) -> None:
    layer(noisy, torch.tensor(_WEIGHT, device=_DEVICE)).sum().item()


def both_ways(layer: Layer, clean: Tensor, noisy: Tensor) -> None:
    weight = torch.tensor(_WEIGHT, device=_DEVICE, requires_grad=True)
    torch.nn.functional.mse_loss(layer(noisy.detach().requires_grad_(), weight), clean).backward()
    weight.grad.item()


def _tune_peer(noisy: Tensor) -> tuple[int, float, float]:
    """Find the fewest iterations to our objective, on the middle of each image."""
    from deepinv.models import TVDenoiser

    noisy = noisy[:4, :, 56:-56, 56:-56].contiguous()
    problem = denoising(noisy, _WEIGHT, fidelity="l2")
    target = torchpdhg.solve(problem).objective.sum()
    best = 400, 0.0, 0.0
    for tau, rho in product(_PEER_STEPS, _PEER_RELAXATIONS):
        denoiser = TVDenoiser(tau=tau, rho=rho, n_it_max=5, crit=0)  # Each call goes on.
        for count in range(5, best[0], 5):
            x = denoiser(noisy, _WEIGHT)
            if torchpdhg.solve(problem, x0=x, max_iter=0).objective.sum() <= target:
                best = count, tau, rho
                break
    return best


def _beside_the_peer(*tuned: float) -> Iterator[list[object]]:
    for title, work, size in (
        ("forward", forward, _BATCH),
        ("forward", forward, _SMALL_BATCH),
        ("with backward", both_ways, _SMALL_BATCH),
    ):
        batch = pictures(size)
        work(ours(), *pictures(1))
        mine = fastest(partial(work, ours(), *batch))[0]
        theirs = fastest(partial(work, peer(*tuned), *batch))[0]
        yield [title, size, f"{mine:.3f} s", f"{theirs:.2f} s", f"{theirs / mine:.1f}x"]
    mine, theirs = (_peak(layer, _SMALL_BATCH) for layer in ("ours()", f"peer{tuned}"))
    yield [
        "its peak memory",
        _SMALL_BATCH,
        f"{mine:.0f} MB",
        f"{theirs:.0f} MB",
        f"{theirs / mine:.1f}x",
    ]


def _alone() -> Iterator[list[str]]:
    seconds = fastest(partial(both_ways, ours(), *pictures(_BATCH)))[0]
    yield [f"with backward, N = {_BATCH}", f"{seconds:.2f} s, {_peak('ours()', _BATCH):.0f} MB"]
    for count in 100, 2000:
        megabytes = _peak(f"ours(tol=0, max_iter={count})", 2)
        yield [f"peak memory with backward, {count} iterations, N = 2", f"{megabytes:.0f} MB"]
    images = list(pictures(_BATCH)[1].clamp(0, 1).mul(255).round().byte().cpu())
    for (fidelity, weight), workers in product((("l2", _WEIGHT), ("l1", None)), (1, 2)):
        transform = torchpdhg.transforms.TVDenoise(weight, fidelity=fidelity)
        loader = iter(DataLoader(4 * images, None, collate_fn=transform, num_workers=workers))
        for _ in range(4 * workers):
            next(loader)
        start = time.perf_counter()
        rate = sum(1 for _ in loader) / (time.perf_counter() - start)
        yield [
            f"transform, {fidelity}, uint8, {workers} worker(s) on the CPU",
            f"{rate / workers:.0f} images per second per worker",
        ]


def _errors() -> Iterator[list[str]]:
    """Check the default gradients of a squared error, on twelve planes of 64² each."""
    clean, noisy = (images[..., 80:144, 80:144].double() for images in pictures(4))
    weight, step = noisy.new_tensor(_WEIGHT), 1e-5
    # Two solves that stopped at different checks would differ by more than the step moves them.
    exact = ours(tol=0, max_iter=30_000)
    slope = exact(noisy, weight) - clean
    # A prox has a symmetric Jacobian, so one difference along the slope gives a whole gradient.
    in_image = (exact(noisy + step * slope, weight) - exact(noisy - step * slope, weight)) / (
        2 * step
    )
    in_weight = (slope * (exact(noisy, weight + step) - exact(noisy, weight - step))).sum() / (
        2 * step
    )
    for index, (name, expected) in enumerate((("image", in_image), ("weight", in_weight))):
        errors = []
        for dtype in torch.float32, torch.float64:
            inputs = [value.to(dtype, copy=True).requires_grad_() for value in (noisy, weight)]
            found = torch.autograd.grad((ours()(*inputs) - clean).square().sum() / 2, inputs[index])
            errors.append(f"{(found[0] - expected).norm() / expected.norm():.2%}")
        yield [f"in the {name}", *errors]


def _peak(layer: str, size: int) -> float:
    """Return the megabytes that both passes need beyond their inputs; `layer` is an expression."""
    if _DEVICE == "cuda":
        batch = pictures(size)
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        both_ways(eval(layer), *batch)
        return (torch.cuda.max_memory_allocated() - before) / 1e6
    setup = f"""
import sys
sys.path.insert(0, {str(ROOT / "scripts")!r})
from benchmarks.training import both_ways, ours, peer, pictures
layer, batch = {layer}, pictures({size})
both_ways(layer, *(images[:1, :, :16, :16] for images in batch))
"""
    # glibc then returns every freed image at once, so that only live memory counts.
    with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"):
        return peak_bytes(setup, "both_ways(layer, *batch)") / 1e6
