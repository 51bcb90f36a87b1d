"""Hot and dead pixels in TV-L1 denoising: where they start, and how they are certified.

The dual bound charges a pixel whose |Dᵀy| exceeds its fidelity weight as if the solution could
reach the image's extreme value there. One hot pixel thus multiplies the charge at all pixels.

Split x at a level t into min(x, t) and (x − t)₊. The fidelity splits exactly. The differences of
both layers have the same signs, so TV(x) ≥ ⟨y, D min(x, t)⟩ + ⟨y', D(x − t)₊⟩ for any y' that is y
with each component scaled by a number in [0, 1]. Let y' equal y on the edges of the outliers, and
let each other pixel absorb what its weight allows and pass the rest on along y. Then the upper
layer is charged only for what could not be absorbed, and the rest of the charge is refunded.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpdhg._tensors import Shape

_MAX_ROUNDS = 24  # how far a flow may spread; more tighten the bound, and cost time at each check

Lookup = Callable[[np.ndarray], np.ndarray]  # from flat indices to the entries there


class _Edges(NamedTuple):
    """The edges around some pixels: one row for each pixel, and two columns for each axis."""

    neighbour: np.ndarray
    component: np.ndarray  # the flat index of the edge in y
    outwards: np.ndarray  # turns that component into the flow out of the pixel; zero at a border


@dataclass(frozen=True)
class PixelGraph:
    """The flattened pixels of one sample, and their fidelity weights."""

    shape: Shape  # spatial only
    spacing: tuple[float, ...]
    lam: Lookup

    def edges(self, pixels: np.ndarray) -> _Edges:
        size, dims = math.prod(self.shape), len(self.shape)
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(dims)])
        pixel = pixels[:, None]
        position = pixel // strides % self.shape
        ahead, behind = position < np.array(self.shape) - 1, position > 0
        component = (pixel // size * dims + np.arange(dims)) * size + pixel % size
        return _Edges(
            np.hstack([pixel + strides * ahead, pixel - strides * behind]),
            np.hstack([component, component - strides * behind]),
            np.hstack([ahead / -np.array(self.spacing), behind / np.array(self.spacing)]),
        )


@dataclass(frozen=True)
class Outliers:
    """The pixels of one sample that lie beyond `level`, on the side that `sign` gives."""

    sample: int
    sign: int
    pixels: np.ndarray  # sorted
    level: float
    extreme: float

    def removable(self, graph: PixelGraph, weight: float) -> np.ndarray:
        """Return the pixels of those clusters whose outline costs more than removing them."""
        from scipy.sparse import coo_array, csgraph

        pixels, edges = self.pixels, graph.edges(self.pixels)
        inner = np.isin(edges.neighbour, pixels)
        links = np.nonzero(inner)[0], np.searchsorted(pixels, edges.neighbour[inner])
        linked = coo_array((np.ones(len(links[0])), links), shape=(len(pixels),) * 2)
        cluster = csgraph.connected_components(linked, directed=False)[1]
        # The cut edges ahead of a pixel share one Euclidean norm; those behind it do not.
        ahead, behind = np.hsplit(np.where(inner, 0.0, edges.outwards), 2)
        outline = np.linalg.norm(ahead, axis=1) + behind.sum(axis=1)
        gain = np.bincount(cluster, weight * outline - graph.lam(pixels))
        return pixels[gain[cluster] > 0]

    def refund(self, graph: PixelGraph, y: Lookup, overflow: float) -> float:
        """Return how far the bound may be raised, given access to the sample's y.

        `overflow` is Σ (inflow − weight)₊ over all pixels, on which the bound was charged.
        """
        flows, neighbours = self._outflows(graph, y, self.pixels)
        own = np.maximum(-flows.sum(axis=1) - graph.lam(self.pixels), 0).sum()
        saved = overflow - own - self._unabsorbed(graph, y, np.maximum(flows, 0), neighbours)
        return max(saved, 0.0) * abs(self.extreme - self.level)

    def _outflows(
        self, graph: PixelGraph, y: Lookup, pixels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        edges = graph.edges(pixels)
        return self.sign * edges.outwards * y(edges.component), edges.neighbour

    def _unabsorbed(
        self, graph: PixelGraph, y: Lookup, emitted: np.ndarray, receivers: np.ndarray
    ) -> float:
        carriers, passed, onward = self.pixels[:0], emitted[:0], receivers[:0]
        for _ in range(_MAX_ROUNDS):
            reached, slots = np.unique(np.append(receivers, onward), return_inverse=True)
            excess = np.bincount(slots, np.append(emitted, passed)) - graph.lam(reached)
            full = (excess > 0) & ~np.isin(reached, self.pixels)
            # What arrives only grows from round to round, so earlier carriers are still full.
            before = np.zeros(len(reached))
            before[np.searchsorted(reached, carriers)] = passed.sum(axis=1)
            unabsorbed = np.maximum(excess - before, 0)[full].sum()

            carriers = reached[full]
            flows, onward = self._outflows(graph, y, carriers)
            flows = np.maximum(flows, 0)
            room = flows.sum(axis=1)
            sent = np.minimum(excess[full], room)
            if sent.sum() <= passed.sum() * (1 + 1e-9):
                break
            passed = flows * np.divide(sent, room, out=np.zeros_like(room), where=room > 0)[:, None]
        return float(unabsorbed)
