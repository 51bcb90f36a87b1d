"""An interval heap, which gives up its least or its greatest key in logarithmic time.

An item is a row (key, value) of an array, and the caller keeps their count. Node k of a binary tree
holds rows 2k and 2k + 1, whose keys enclose all those below it. The last node may hold one row.
"""

import numpy as np

from torchpdhg._numba.jit import inlined

LEAST, GREATEST = 0, 1  # the two sides of a node


@inlined
def slot_of(side: int, size: int) -> int:
    """Return the row of the least or of the greatest key."""
    return min(side, size - 1)


@inlined
def push(heap: np.ndarray, size: int, key: float, value: float) -> None:
    slot, node = size, size // 2
    # The new key rises on the side of the least if it is below its node's, or else its parent's.
    beside = slot - 1 if slot % 2 else max(node - 1, 0) // 2 * 2
    side = LEAST if size > 0 and key < heap[beside, 0] else GREATEST
    if slot % 2 and side == LEAST:
        slot = _move(heap, beside, slot)
    sign = 1 - 2 * side
    while node > 0:
        node = (node - 1) // 2
        if sign * key >= sign * heap[2 * node + side, 0]:
            break
        slot = _move(heap, 2 * node + side, slot)
    heap[slot, 0], heap[slot, 1] = key, value


@inlined
def pop(heap: np.ndarray, size: int, side: int) -> None:
    """Remove the item at `slot_of`, and let the last one sink from its place."""
    slot, size, sign = slot_of(side, size), size - 1, 1 - 2 * side
    key, value = heap[size, 0], heap[size, 1]
    while True:
        other, children = slot ^ 1, slot // 2 * 4 + 2
        if other < size and sign * key > sign * heap[other, 0]:
            key, heap[other, 0] = heap[other, 0], key
            value, heap[other, 1] = heap[other, 1], value
        if children >= size:
            break
        left, right = min(children + side, size - 1), min(children + 2 + side, size - 1)
        child = right if sign * heap[right, 0] < sign * heap[left, 0] else left
        if sign * key <= sign * heap[child, 0]:
            break
        slot = _move(heap, child, slot)
    heap[slot, 0], heap[slot, 1] = key, value


@inlined
def _move(heap: np.ndarray, source: int, target: int) -> int:
    """Return the row that is now free."""
    heap[target, 0], heap[target, 1] = heap[source, 0], heap[source, 1]
    return source
