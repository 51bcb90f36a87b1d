"""Sums over the entries of a CSR matrix, without a temporary copy of them."""

from typing import Any

from torchpdhg.backends._cpu.jit import kernel
from torchpdhg.backends._cpu.simd import address


@kernel
def moments(csr: Any, weights: Any, total: float, centred: bool, means: Any, spreads: Any) -> None:
    """Give each row its weighted mean, if `centred`, and its weighted squared distance from that.

    `csr` holds the starts, indices and entries, and `total` is the sum of the weights.
    """
    starts, indices, entries, weight = csr[0], address(csr[1]), address(csr[2]), address(weights)
    for i in range(len(means)):
        start, stop = starts[i], starts[i + 1]
        # Sums about one of the row's own values lose nothing when all its values are alike.
        origin = 1.0 * entries[start] if centred and stop - start == len(weights) else 0.0
        first = second = 0.0
        for k in range(start, stop):
            deviation = entries[k] - origin
            weighted = weight[indices[k]] * deviation
            first += weighted
            second += weighted * deviation
        offset = first / total if centred else 0.0
        means[i], spreads[i] = origin + offset, max(second - first * offset, 0.0)
