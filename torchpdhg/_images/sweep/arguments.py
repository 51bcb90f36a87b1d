"""What the kernels are given. Each array is NumPy's outside a kernel, and a symbol within it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchpdhg._images.sweep.fidelities import Pointwise
from torchpdhg._images.sweep.regularizers import Penalty


@dataclass(frozen=True)
class Channels:
    """How many a set has. As a constant, it leaves no loop in the kernel of a grey image."""

    count: int


class Weight(NamedTuple):
    """A number for each sample, times a map if there is one."""

    scale: Any
    map: Any = None


class DataTerm(NamedTuple):
    fidelity: Pointwise
    data: Any
    weight: Weight


class Tangent(NamedTuple):
    """What stands in for the penalty's norm in a backward pass, and its −⟨tilt, image⟩."""

    normal: Any  # like y: the unit direction of an edge, and zero where there is none
    curvature: Any  # of g* across the normal, with one channel, and one plane for each group
    tilt: Any


class Model(NamedTuple):
    """data_term(image) + weight·penalty(x), with the image within bounds."""

    channels: Channels
    penalty: Penalty
    weight: Weight
    data_term: DataTerm | None
    bounds: tuple[Any, Any] | None
    tangent: Tangent | None = None


class Pair(NamedTuple):
    x: Any
    y: Any


class StepSizes(NamedTuple):
    """Those of the samples that are listed, in float64."""

    samples: Any
    tau: Any  # (all samples,)
    sigma: Any
    primal_scale: tuple[Any, ...]  # of each plane
    dual_scale: tuple[Any, ...]


class Coupling(NamedTuple):
    """The images by which a sweep joins in an iteration that has an operator K."""

    gradient: Any = None  # Kᵀ(·) of the data term's own block, which adds to Aᵀ(·)
    moved: Any = None  # takes the argument of the image's prox, which is left to a filter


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
