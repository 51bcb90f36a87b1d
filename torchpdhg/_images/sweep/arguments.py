"""What the sweep is given beside the model."""

from typing import Any, NamedTuple

from torchpdhg._images.kernels.arguments import Pair


class Schedule(NamedTuple):
    """The iterations to run, as in `Block`."""

    relaxation: Any  # (iterations,)
    per_round: Any
    age: Any
    anchor: Pair | None
    mean: Pair | None


class Workspace(NamedTuple):
    """The threads' private memory, one along the first axis of each array."""

    # Copies of the slices before and after a thread's band, as many each as a round's iterations.
    halo: Pair  # (parts, channels, planes, slices, rows, width)
    # 2ŷ − y at the previous slice and the previous row, for each iteration in flight.
    above: Any  # (parts, depth, rows, channels, planes of x, padded width)
    before: Any  # (parts, depth, slices, channels, planes of x, padded width)
    strip: Any  # how many rows of a volume go through all slices together; no fewer than `depth`
