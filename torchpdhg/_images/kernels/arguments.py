"""What the kernels are given. Arrays are NumPy's for the CPU, and tensors for CUDA."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchpdhg._images.kernels.fidelities import Pointwise
from torchpdhg._images.kernels.regularizers import Penalty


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
    """Those of the samples that are listed."""

    samples: Any
    tau: Any  # (all samples,)
    sigma: Any
    primal_scale: tuple[Any, ...]  # of each plane
    dual_scale: tuple[Any, ...]


class Coupling(NamedTuple):
    """The images by which the regulariser's kernel joins in an iteration that has an operator K."""

    gradient: Any = None  # Kᵀ(·) of the data term's own block, which adds to Aᵀ(·)
    moved: Any = None  # takes the argument of the image's prox, which is left to a filter
