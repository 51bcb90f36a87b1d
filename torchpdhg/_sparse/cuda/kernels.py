"""Half an iteration on a matrix: the product with A or Aᵀ, its prox and its update.

`update_sparse` does all of that, after `sum_pieces` if there are very long rows or a term of rank
one. Every sum has a fixed order, and a program writes only the entries of its own rows, which no
other program of the launch reads. So the state is updated in place.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torchpdhg._sparse.cuda.schedule import CUT, LANES, STEPS, WIDTHS, Schedule
from torchpdhg._sparse.prox import Piecewise, conjugate_prox, prox
from torchpdhg._tracing.symbols import minimum
from torchpdhg._triton.arrays import Array
from torchpdhg._triton.control import Variable, barrier, span, when
from torchpdhg._triton.kernel import kernel
from torchpdhg._triton.tile import LINE, Tile
from torchpdhg._triton.values import Value, constant, lanes

PIECES_PER_PROGRAM = LANES // WIDTHS[CUT]
MOST_SLICES = 256  # Every program adds them all up, one to a thread.


class Rows(NamedTuple):
    """The matrix M + lift·probeᵀ, with M in the CSR format. `lift` and `probe` are as in `Side`."""

    schedule: Schedule
    indices: Any
    entries: Any
    lift: Any
    probe: Any
    slices: Any  # how many programs share ⟨probe, vector⟩; none if there is no such term
    sums: Any  # of each piece, and then of each slice


class Side(NamedTuple):
    """The primal or the dual half. A parameter has shape (rows, 1), or (1, 1) if it is constant."""

    function: Piecewise
    scale: Any  # of the step, a parameter too
    value: Any
    anchor: Any  # `value` stands in for an absent anchor or mean.
    mean: Any
    reflected: Any  # receives 2ŷ − y; None in the primal half


class Weights(NamedTuple):
    """One iteration of a `Block`. Zero switches a share off, so one build serves every method."""

    step: Any
    relaxation: Any
    to_anchor: Any
    to_mean: Any


@kernel
def sum_pieces(program: Value, rows: Rows, vector: Array) -> None:
    """The first programs each take a slice of ⟨probe, vector⟩, and the others some pieces."""
    pieces, count = rows.schedule.pieces, rows.schedule.pieces.shape[1]
    with when(program < rows.slices):
        stride, length = rows.slices * LANES, vector.shape[0]
        first = constant(program) * LANES + lanes((LANES,), 0)
        total = Variable(constant(0, vector.dtype).broadcast(first.shape))
        for k in span((length + stride - 1) // stride):
            at = first + k * stride
            total.value += rows.probe.load([at, 0], at < length) * vector.load([at], at < length)
        rows.sums.store([count + program], True, total.value.reduce("sum"))
    with when(program >= rows.slices):
        shape = PIECES_PER_PROGRAM, WIDTHS[CUT]
        piece = (program - rows.slices) * PIECES_PER_PROGRAM + lanes(shape, 0)
        ends = [pieces.load([k, piece], piece < count) for k in (0, 1)]
        sums = _sum_rows(partial(_products, rows, vector), ends, WIDTHS[CUT], STEPS, vector.dtype)
        rows.sums.store([piece], piece < count, sums)


@kernel
def update_sparse(program: Value, rows: Rows, vector: Array, side: Side, weights: Weights) -> None:
    schedule, offset = rows.schedule, Variable(constant(0, vector.dtype))
    with when(rows.slices > 0):
        k = lanes((MOST_SLICES,), 0)
        offset.value = rows.sums.load([schedule.pieces.shape[1] + k], k < rows.slices).reduce("sum")
    own_group, first, last, steps = (schedule.programs[k, program] for k in range(4))
    for group, width in enumerate(WIDTHS):
        with when(own_group.equals(group)):
            shape = LANES // width, width
            position = first + lanes(shape, 0)
            own = minimum(position, last)  # Spare lanes repeat the last row, and store nothing.
            # Loaded for every lane, these need no change of layout within the loop.
            ends = [schedule.rows[k, own.broadcast(shape)] for k in (1, 2)]
            row = schedule.rows[0, own]
            terms = rows.sums.load if group == CUT else partial(_products, rows, vector)
            product = _sum_rows(terms, ends, width, steps, vector.dtype)
            product += rows.lift[row, 0] * offset.value
            _update(side, weights, row, position <= last, product)


@kernel
def update_dense(program: Value, product: Array, side: Side, weights: Weights) -> None:
    tile = Tile(program, product.shape, LINE)
    row = minimum(tile.index[0], product.shape[0] - 1)
    _update(side, weights, row, tile.inside(), product[row])


def _products(rows: Rows, vector: Array, at: list[Value], exists: Value) -> Value:
    return rows.entries.load(at, exists) * vector.load([rows.indices.load(at, exists)], exists)


def _sum_rows(
    terms: Callable[..., Value], ends: list[Value], width: int, steps: Any, dtype: Any
) -> Value:
    """Add up the terms from each row's start to its stop, `width` at a time."""
    start, stop = ends
    at = Variable(start + lanes((LANES // width, width), 1))
    total = Variable(constant(0, dtype).broadcast(at.value.shape))
    for _ in span(steps):
        total.value += terms([at.value], at.value < stop)
        at.value += width
    return total.value.reduce("sum", 1)


def _update(side: Side, weights: Weights, row: Value, is_own: Value, product: Value) -> None:
    h = Piecewise(*(parameter[row, 0] for parameter in side.function))
    old, step = side.value[row], weights.step * side.scale[row, 0]
    # Several threads may read a row's old value, and none may find the new one.
    barrier()
    if side.reflected is None:
        new, averaged = prox(h, old - step * product, step), old
    else:
        new = averaged = conjugate_prox(h, old + step * product, step)
        side.reflected.store([row], is_own, new + (new - old))
    with when(weights.to_mean > 0):
        mean = side.mean[row]
        side.mean.store([row], is_own, mean + (averaged - mean) * weights.to_mean)
    moved = Variable(new + (new - old) * (weights.relaxation - 1))
    with when(weights.to_anchor > 0):
        moved.value += (side.anchor[row] - moved.value) * weights.to_anchor
    side.value.store([row], is_own, moved.value)
