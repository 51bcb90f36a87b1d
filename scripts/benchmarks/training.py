"""The forward and the backward pass: beside DeepInverse and fastprox, and for each model."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from unittest import mock

import skimage.data
import torch
from torch import Tensor

import torchpdhg
from benchmarks._fastprox import fastprox_seconds
from benchmarks._timing import ROOT, fastest, peak_bytes, print_table
from torchpdhg.operators import Convolution, Downsample, gaussian_kernel, motion_kernel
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
    header = ["ROF on N × 3 × 224 × 224", "N", "torchpdhg", "peer", "its time", "ratio"]
    print_table(header, _beside_the_peer(count, tau, rho))
    print_table(["work", "torchpdhg"], _memory())
    header = ["model", "forward", '"fast"', "its cosine in the image", "in a weight map", '"exact"']
    print_table(header, _models())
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


def both_ways(layer: Layer, clean: Tensor, noisy: Tensor) -> Tensor:
    """Return the gradient of a squared error in the images; that in the weight is found too."""
    weight = torch.tensor(_WEIGHT, device=_DEVICE, requires_grad=True)
    noisy = noisy.detach().requires_grad_()
    torch.nn.functional.mse_loss(layer(noisy, weight), clean).backward()
    weight.grad.item()
    return noisy.grad


def _cosine(a: Tensor, b: Tensor) -> float:
    return float(torch.cosine_similarity(a.flatten().double(), b.flatten().double(), 0, eps=0))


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
    def row(title: str, mine: float, name: str, theirs: float | None) -> list[object]:
        peer = [f"{theirs:.2f} s", f"{theirs / mine:.1f}x"] if theirs else ["absent", ""]
        return [title, _SMALL_BATCH, f"{mine:.3f} s", name, *peer]

    batch, fast = pictures(_SMALL_BATCH), ours(gradient="fast")
    exact = both_ways(ours(), *batch)
    goal = float(torchpdhg.solve(denoising(batch[1], _WEIGHT, fidelity="l2")).objective.sum())
    clean, noisy = (images.cpu().numpy() for images in batch)
    mine, theirs = (fastest(partial(forward, layer, *batch))[0] for layer in (fast, peer(*tuned)))
    yield row("forward", mine, "DeepInverse", theirs)
    yield row("forward", mine, "fastprox", fastprox_seconds("tv_iso", noisy, _WEIGHT, goal))

    (mine, gradient), (theirs, unrolled), (slower, _) = (
        fastest(partial(both_ways, layer, *batch)) for layer in (fast, peer(*tuned), ours())
    )
    cosine = _cosine(gradient, exact)
    title = f'with backward, "fast", of cosine {cosine:.4f}'
    yield row(title, mine, f"DeepInverse, of cosine {_cosine(unrolled, exact):.4f}", theirs)
    wanted = dict(clean=clean, gradient=exact.cpu().numpy(), cosine=cosine)
    yield row(title, mine, "fastprox", fastprox_seconds("tv_iso", noisy, _WEIGHT, goal, **wanted))
    yield row('with backward, "exact"', slower, "DeepInverse", theirs)
    mine, theirs = (_peak(layer, _SMALL_BATCH) for layer in ("ours()", f"peer{tuned}"))
    peer_row = ["DeepInverse", f"{theirs:.0f} MB", f"{theirs / mine:.1f}x"]
    yield ["its peak memory", _SMALL_BATCH, f"{mine:.0f} MB", *peer_row]


def _memory() -> Iterator[list[str]]:
    yield [f"peak memory with backward, N = {_BATCH}", f"{_peak('ours()', _BATCH):.0f} MB"]
    for count in 100, 2000:
        megabytes = _peak(f"ours(tol=0, max_iter={count})", 2)
        yield [f"peak memory with backward, {count} iterations, N = 2", f"{megabytes:.0f} MB"]


def _models() -> Iterator[list[str]]:
    """Time each backward pass over its forward pass, on four pictures with a weight map."""
    clean, noisy = pictures(4)
    generator = torch.Generator(_DEVICE).manual_seed(1)
    counts = torch.poisson(30 * clean, generator) / 30
    chance, level = torch.rand(2, *clean.shape, generator=generator, device=_DEVICE)
    impulses = torch.where(chance < 0.2, level, clean + (noisy - clean) / 10)
    l1, huber = (partial(torchpdhg.denoise, fidelity=name) for name in ("l1", "huber"))
    models = {
        "ROF, 0.03": (ours(), noisy, 0.03),
        "ROF, 0.1": (ours(), noisy, 0.1),
        "ROF, 0.3": (ours(), noisy, 0.3),
        "anisotropic ROF": (ours(regularizer="anisotropic_tv"), noisy, 0.07),
        "l2, huber_tv": (ours(regularizer="huber_tv"), noisy, 0.1),
        "l2, tgv": (ours(regularizer="tgv"), noisy, 0.1),
        "poisson": (partial(torchpdhg.denoise, fidelity="poisson"), counts, 0.2),
        "l1": (l1, noisy, 0.55),
        "huber": (huber, noisy, 0.55),
        "l1, 20% impulses": (l1, impulses, 0.55),
        "huber, 20% impulses": (huber, impulses, 0.55),
    }
    for name, K in (
        ("Gaussian deblurring", Convolution(gaussian_kernel(1.5), (_SIDE, _SIDE))),
        ("motion deblurring", Convolution(motion_kernel(9, 30), (_SIDE, _SIDE))),
        ("zoom", Downsample((_SIDE, _SIDE), 2)),
    ):
        data = K(clean) + 0.02 * torch.randn(K(clean).shape, generator=generator, device=_DEVICE)
        models[name] = partial(torchpdhg.restore, operator=K), data, 0.005
    for name, (layer, data, weight) in models.items():
        weights = torch.full_like(clean[:, :1], weight)
        (ahead, fast, rough), (_, exact, true) = (
            _passes(partial(layer, gradient=kind), data, weights, clean)
            for kind in ("fast", "exact")
        )
        cosines = (f"{_cosine(*pair):.3f}" for pair in zip(rough, true, strict=True))
        yield [
            name,
            f"{1e3 * ahead:.0f} ms",
            f"{fast / ahead:.1f}x",
            *cosines,
            f"{exact / ahead:.1f}x",
        ]


def _passes(layer: Callable, data: Tensor, weights: Tensor, clean: Tensor) -> tuple:
    """Return the least times of the two passes, and the gradients."""
    leaves = [data.clone().requires_grad_(), weights.clone().requires_grad_()]
    times = []
    for _ in range(3):
        ahead, output = fastest(lambda: layer(leaves[0], weight=leaves[1]), 1)
        loss = torch.nn.functional.mse_loss(output, clean)
        back, gradients = fastest(partial(torch.autograd.grad, loss, leaves), 1)
        times.append((ahead, back))
    return *map(min, zip(*times, strict=True)), gradients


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
