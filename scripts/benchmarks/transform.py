"""The transform on uint8 pictures: its rate on one thread, and how loose a `tol` they allow."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import torch
from torch import Tensor

import torchpdhg
from benchmarks._timing import in_turns, print_table
from benchmarks.training import pictures

_LOOSE = 2e-3
_TOLERANCES = (1e-4, 1e-3, _LOOSE, 3e-3, 1e-2)
_BATCH = 256


def run() -> None:
    """Print the figures as Markdown tables."""
    torch.set_num_threads(1)  # as in a loader's worker
    header = ["images per second", "default `tol`", f"{_LOOSE:g}", "the same, as one batch"]
    print_table(header, _rates())
    print_table(["within one grey level", *(f"{tol:g}" for tol in _TOLERANCES)], _shares())


def _as_bytes(images: Tensor, side: int) -> Tensor:
    """Cut the pictures into as many squares as fit."""
    squares = images.cpu().unfold(2, side, side).unfold(3, side, side).movedim(1, 3).flatten(0, 2)
    return squares.clamp(0, 1).mul(255).round().byte().contiguous()


def _rates() -> Iterator[list[str]]:
    for side, (fidelity, weight) in product((224, 32), (("l2", 0.1), ("l1", None))):
        images = _as_bytes(pictures(16)[1], side)[:_BATCH]
        usual, loose = (
            torchpdhg.transforms.TVDenoise(weight, fidelity, tol=tol) for tol in (1e-4, _LOOSE)
        )
        works = [partial(_one_by_one, transform, images) for transform in (usual, loose)]
        times = in_turns([*works, partial(loose, images)])
        yield [f"{side}², {fidelity}", *(f"{len(images) / seconds:,.0f}" for seconds in times)]


def _one_by_one(transform: torch.nn.Module, images: Tensor) -> None:
    for image in images:
        transform(image)


def _shares() -> Iterator[list[str]]:
    """Give the least share, over clean and noisy pictures of both sizes, against `tol=1e-5`."""
    inputs = [_as_bytes(images, side) for images, side in product(pictures(8), (224, 32))]
    for fidelity, weight in (
        ("l2", 0.05),
        ("l2", 0.1),
        ("l2", 0.2),
        ("l2", 0.5),
        ("l1", None),
        ("l1", 1.0),
    ):
        solve, shares = partial(torchpdhg.denoise, weight=weight, fidelity=fidelity), []
        for images in inputs:
            best = solve(images, tol=1e-5).int()
            errors = ((solve(images, tol=tol) - best).abs() for tol in _TOLERANCES)
            shares.append([float((error <= 1).float().mean()) for error in errors])
        least = map(min, zip(*shares, strict=True))
        yield [f"{fidelity}, {weight or 'default'}", *(f"{share:.2%}" for share in least)]
