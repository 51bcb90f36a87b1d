"""Reads a vector from places in a row that differ from lane to lane."""

from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from llvmlite import ir

from torchpdhg._llvm.arrays import Array, Chunk
from torchpdhg._llvm.control import Variable
from torchpdhg._llvm.target import lanes, target
from torchpdhg._llvm.values import INT, INT32, Value, builder, call, constant, shuffle
from torchpdhg._tracing.symbols import minimum


def count_lanes(start: Value, count: int, dtype: Any) -> Value:
    """Return the floats start, start + 1, and so on."""
    kind = constant(0, dtype, count).ir.type
    return Value(kind([float(lane) for lane in range(count)])) + start


def gather(rows: list[Array], places: Value, count: int) -> list[list[Value]]:
    """Return row[places + k] of each row, for each k below `count`. The places are whole floats.

    A CPU's own gather reads lane by lane. Where the places lie within two vectors, it is several
    times faster to load those and permute them. So two vectors must exist from each place on.
    `places` may itself be several of the CPU's vectors.
    """
    b, width = builder(), lanes(places.dtype)
    index = Value(b.fptosi(places.ir, ir.VectorType(INT32, places.lanes)))
    shifted = [row + k for row in rows for k in range(count)]
    if not _can_permute():
        values = [_lane_by_lane(row, index) for row in shifted]
    else:
        starts = range(0, places.lanes, width)
        windows = [_window(shuffle(index, index, range(k, k + width))) for k in starts]
        either = reduce(or_, (offsets for _, offsets in windows)).ir
        is_far = b.icmp_unsigned(">=", either, either.type([2 * width] * width))
        far_lanes, slots = b.bitcast(is_far, ir.IntType(width)), [Variable(places) for _ in shifted]
        with b.if_else(b.icmp_unsigned("==", far_lanes, far_lanes.type(0)), True) as (near, far):
            with near:
                for slot, row in zip(slots, shifted, strict=True):
                    slot.value = _joined([_permuted(row, *window) for window in windows])
            with far:
                for slot, row in zip(slots, shifted, strict=True):
                    slot.value = _lane_by_lane(row, index)
        values = [slot.value for slot in slots]
    return [values[k : k + count] for k in range(0, len(values), count)]


def _window(index: Value) -> tuple[Value, Value]:
    """Return the lower of the two outer indices, and how far each lane is from it."""
    b = builder()
    base = minimum(*(Value(b.extract_element(index.ir, INT32(k))) for k in (0, index.lanes - 1)))
    return Value(b.sext(base.ir, INT)), index - base


def _joined(parts: list[Value]) -> Value:
    if len(parts) == 1:
        return parts[0]
    low, high = _joined(parts[: len(parts) // 2]), _joined(parts[len(parts) // 2 :])
    return shuffle(low, high, range(2 * low.lanes))


def _can_permute() -> bool:
    features = target().features.split(",")
    return "+avx512f" in features or "+avx2" in features


def _permuted(row: Array, start: Value, offsets: Value) -> Value:
    low, high = (row[Chunk(start + k, offsets.lanes)] for k in (0, offsets.lanes))
    b, kind, is_single = builder(), low.ir.type, low.dtype is np.float32
    index = offsets.ir if is_single else b.zext(offsets.ir, ir.VectorType(INT, low.lanes))
    if target().vector_bytes == 64:
        name = f"llvm.x86.avx512.vpermi2var.{'ps' if is_single else 'pd'}.512"
        return Value(call(name, kind, low.ir, index, high.ir))
    singles, words = ir.VectorType(ir.FloatType(), 8), ir.VectorType(INT32, 8)
    if not is_single:  # AVX2 moves a double as its two halves, 2i and 2i + 1.
        index = b.bitcast((Value(index) * (2 + 2**33) + 2**32).ir, words)
    first, second = (
        Value(
            b.bitcast(call("llvm.x86.avx2.permps", singles, b.bitcast(v.ir, singles), index), kind)
        )
        for v in (low, high)
    )
    return (offsets < low.lanes).select(first, second)


def _lane_by_lane(row: Array, index: Value) -> Value:
    b, result = builder(), constant(0, row.dtype, index.lanes).ir
    for lane in map(INT32, range(index.lanes)):
        entry = row[Value(b.sext(b.extract_element(index.ir, lane), INT))]
        result = b.insert_element(result, entry.ir, lane)
    return Value(result)
