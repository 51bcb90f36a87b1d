"""On a GPU, whole solves beside plain torch there, and beside the CPU."""

from collections.abc import Iterator

import skimage.data
import torch

import torchpdhg
from benchmarks._timing import fastest, print_table

CASES = {
    "TV-L1, 512²": ((512, 512), {}),
    "TV-L1, 2048²": ((2048, 2048), {}),
    "ROF, 64 × 3 × 224²": ((64, 3, 224, 224), {"fidelity": "l2"}),
    "ROF, 192³": ((192, 192, 192), {"fidelity": "l2", "spatial_dims": 3}),
}


def run() -> None:
    if not torch.cuda.is_available():
        print("\nNo CUDA device, so nothing is measured.")
        return
    print(f"\n{torch.cuda.get_device_name()}; whole solves to a gap of 1e-4, after a first one.")
    header = ["problem", "back end", "iterations", "seconds", "plain torch / this", "CPU / this"]
    print_table(header, rows(torch.device("cuda")))


def rows(device: torch.device) -> Iterator[list[object]]:
    for name, (shape, model) in CASES.items():
        image = noisy_picture(shape)
        seconds, result = time_solve(image.to(device), model, "auto")
        peers = time_solve(image.to(device), model, "torch"), time_solve(image, model, "auto")
        ratios = [f"{peer / seconds:.1f}x" for peer, _ in peers]
        yield [name, result.backend, int(result.iterations.max()), f"{seconds:.3g}", *ratios]


def time_solve(image: torch.Tensor, model: dict, backend: str) -> tuple[float, torchpdhg.Result]:
    def solve() -> torchpdhg.Result:
        # It ends by fetching the gap, so the device has finished when it returns.
        return torchpdhg.solve(torchpdhg.problems.denoising(image, **model), backend=backend)

    solve()
    return fastest(solve)


def noisy_picture(shape: tuple[int, ...]) -> torch.Tensor:
    camera = torch.from_numpy(skimage.data.camera())[None, None] / 255
    clean = torch.nn.functional.interpolate(camera, shape[-2:], mode="bilinear")[0, 0]
    return clean + 0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
