"""The kernels of the regulariser: its dual step, and its share of the certificate.

Images are stacks of planes, each of shape (slices, rows, width). The operator is a table of terms
between planes, so one sweep over the rows serves every regulariser, dimension and channel coupling.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._numba.simd import (
    LANES,
    address,
    largest,
    load,
    maximum,
    minimum,
    shift,
    spread,
    sqrt,
    store,
    total,
    widen,
)

# The isotropic regularisers of pictures with separate channels have code of their own.
ANY, GRADIENT, TGV = range(3)


class Table(NamedTuple):
    """Σ weight·huber(|group of Ax|), where term t adds to plane `target[t]` of Ax

    here[t]·x[source[t], i] + ahead[t]·x[source[t], i + 1], along axis[t] and short of its end.
    """

    source: np.ndarray
    target: np.ndarray
    axis: np.ndarray
    here: np.ndarray
    ahead: np.ndarray
    members: np.ndarray  # the planes of Ax, group by group
    starts: np.ndarray  # of each group in `members`, and the end of the last
    channel: np.ndarray  # of each group, in `weight_map`
    weight: np.ndarray  # (samples,)
    weight_map: np.ndarray  # (samples, channels, slices, rows, width), or empty
    delta: float  # zero for the plain norm
    pattern: int


class Sweep(NamedTuple):
    """What one sweep works on."""

    samples: np.ndarray  # the indices of the active ones
    x: np.ndarray  # (samples, planes, slices, rows, width)
    y: np.ndarray  # (samples, entries), of which the regulariser's begin at `first`
    first: int
    sigma: np.ndarray  # (samples,)
    dual_scale: np.ndarray  # of each plane of Ax
    gain: np.ndarray  # (samples, planes of x): the multiple of Aᵀ(·) that is added to `out`
    out: np.ndarray  # like x
    carry: float  # the multiple of x that `ascend` puts in `out` first
    rows: np.ndarray  # scratch: one row per plane of Ax and one more, padded to whole vectors


class _Row(NamedTuple):
    sample: int
    offset: int  # within a plane
    plane: int  # the size of one
    width: int
    strides: tuple[int, int, int]
    reach: tuple[int, int, int]  # along each axis, how many of the row's pixels have a next one


@inlined
def _locate(z: Sweep, sample: int, index: int) -> _Row:
    slices, rows, width = z.x.shape[2:]
    across = width if index // rows < slices - 1 else 0
    down = width if index % rows < rows - 1 else 0
    strides, reach = (rows * width, width, 1), (across, down, width - 1)
    return _Row(sample, index * width, slices * rows * width, width, strides, reach)


@inlined
def _scratch(z: Sweep, index: int) -> Any:
    return address(z.rows) + index * z.rows.shape[1]


@inlined
def _dual(z: Sweep, row: _Row, plane: int) -> Any:
    return address(z.y) + (row.sample * z.y.shape[1] + z.first + plane * row.plane + row.offset)


@inlined
def _add(target: Any, factor: Any, source: Any, count: int) -> None:
    whole = count - count % LANES
    for j in range(0, whole, LANES):
        store(target + j, LANES, load(target + j, LANES) + factor * load(source + j, LANES))
    n = count - whole
    store(target + whole, n, load(target + whole, n) + factor * load(source + whole, n))


@inlined
def _differentiate(h: Table, z: Sweep, row: _Row) -> None:
    """Put one row of Ax in the scratch rows."""
    real, zero = z.x.dtype.type, spread(z.x.dtype.type(0), LANES)
    for j in range(0, z.rows.size, LANES):
        store(address(z.rows) + j, LANES, zero)
    for t in range(len(h.source)):
        x = address(z.x) + ((row.sample * z.x.shape[1] + h.source[t]) * row.plane + row.offset)
        target, count = _scratch(z, h.target[t]), row.reach[h.axis[t]]
        following, here, ahead = x + row.strides[h.axis[t]], real(h.here[t]), real(h.ahead[t])
        # Written on the difference, which is exact however large the image's offset.
        for j in range(0, count, LANES):
            n = min(count - j, LANES)
            value = load(x + j, n)
            term = ahead * (load(following + j, n) - value) + (here + ahead) * value
            store(target + j, LANES, load(target + j, LANES) + term)


@inlined
def _scatter(h: Table, z: Sweep, row: _Row) -> None:
    """Add the adjoint of the scratch rows to `out`."""
    real = z.x.dtype.type
    for t in range(len(h.source)):
        out = address(z.out) + ((row.sample * z.x.shape[1] + h.source[t]) * row.plane + row.offset)
        values, count = _scratch(z, h.target[t]), row.reach[h.axis[t]]
        gain = z.gain[row.sample, h.source[t]]
        _add(out, real(gain * h.here[t]), values, count)
        if h.ahead[t]:
            _add(out + row.strides[h.axis[t]], real(gain * h.ahead[t]), values, count)


@inlined
def _weight(h: Table, z: Sweep, row: _Row, group: int, j: int, n: int) -> Any:
    weight = spread(z.x.dtype.type(h.weight[row.sample]), LANES)
    if h.weight_map.size:
        plane = row.sample * h.weight_map.shape[1] + h.channel[group]
        weight = weight * load(address(h.weight_map) + (plane * row.plane + row.offset + j), n)
    return weight


@inlined
def _shrinkage(h: Table, z: Sweep, row: _Row, group: int, sigma: Any) -> Any:
    """Return the row of factors that turn a group of y + σAx into its prox."""
    factors, tiny = _scratch(z, len(h.members)), np.finfo(z.x.dtype).tiny
    for member in range(h.starts[group], h.starts[group + 1]):
        y, image = _dual(z, row, h.members[member]), _scratch(z, h.members[member])
        for j in range(0, row.width, LANES):
            moved = load(y + j, min(row.width - j, LANES)) + sigma * load(image + j, LANES)
            before = spread(tiny, LANES) if member == h.starts[group] else load(factors + j, LANES)
            store(factors + j, LANES, before + moved * moved)
    softness = sigma * z.x.dtype.type(h.delta)
    for j in range(0, row.width, LANES):
        weight = _weight(h, z, row, group, j, min(row.width - j, LANES))
        length = sqrt(load(factors + j, LANES))
        store(factors + j, LANES, weight / maximum(length, weight + softness))
    return factors


@inlined
def _step(h: Table, z: Sweep, row: _Row, group: int) -> Any:
    return z.x.dtype.type(z.sigma[row.sample] * z.dual_scale[h.members[h.starts[group]]])


class _Chunk(NamedTuple):
    """Some pixels of one plane of x in a picture, and their two forward differences."""

    out: Any
    lanes: int
    below: int  # how far away the next row is; zero in the last
    here: Any
    under: Any
    down: Any
    right: Any


@inlined
def _chunk(z: Sweep, row: _Row, plane: int, j: int) -> _Chunk:
    at = (row.sample * z.x.shape[1] + plane) * row.plane + row.offset + j
    x, n, inner = address(z.x) + at, min(row.width - j, LANES), min(row.width - j - 1, LANES)
    here, under = load(x, n), load(x + row.reach[1], n)
    right = spread(z.x.dtype.type(1), inner) * (load(x + 1, inner) - here)
    return _Chunk(address(z.out) + at, n, row.reach[1], here, under, under - here, right)


@inlined
def _deposit(z: Sweep, row: _Row, c: _Chunk, change: Any, down: Any) -> None:
    """Add `change` to a chunk of `out`, and move `down` from it to the next row, which it sets."""
    moved = load(c.out, c.lanes) if row.offset else z.carry * c.here
    store(c.out + c.below, c.lanes, z.carry * c.under + down)
    store(c.out, c.lanes, moved + (change - down))


@inlined
def _commit(y: Any, n: int, old: Any, new: Any, overshoot: Any) -> Any:
    """Relax y towards ŷ, and return 2ŷ − y."""
    store(y, n, new + overshoot * (new - old))
    return new + (new - old)


@inlined
def _ascend_gradient(h: Table, z: Sweep, row: _Row, channel: int, overshoot: Any) -> None:
    """Do all of `ascend` for one channel's row in one pass, in the pattern `GRADIENT`."""
    real, tiny = z.x.dtype.type, np.finfo(z.x.dtype).tiny
    y0, y1 = _dual(z, row, 2 * channel), _dual(z, row, 2 * channel + 1)
    sigma, gain = _step(h, z, row, channel), real(z.gain[row.sample, channel])
    a, b = real(h.ahead[0] * (row.reach[1] > 0)), real(h.ahead[1])
    softness, previous = real(sigma * h.delta), spread(tiny, 0)
    for j in range(0, row.width, LANES):
        x, inner = _chunk(z, row, channel, j), min(row.width - j - 1, LANES)
        n, old0, old1 = x.lanes, load(y0 + j, x.lanes), load(y1 + j, x.lanes)
        u0, u1 = old0 + sigma * a * x.down, old1 + sigma * b * x.right
        weight = _weight(h, z, row, channel, j, n)
        shrink = weight / maximum(sqrt(tiny + u0 * u0 + u1 * u1), weight + softness)
        down = gain * a * _commit(y0 + j, n, old0, shrink * u0, overshoot)
        right = spread(gain * b, inner) * _commit(y1 + j, n, old1, shrink * u1, overshoot)
        _deposit(z, row, x, shift(previous, right) - right, down)
        previous = right


@inlined
def _ascend_tgv(h: Table, z: Sweep, row: _Row, channel: int, overshoot: Any) -> None:
    """Likewise in the pattern `TGV`: p is the dual of Du − (v, w), and q that of E(v, w)."""
    real, tiny = z.x.dtype.type, np.finfo(z.x.dtype).tiny
    y, apart, has_next = _dual(z, row, 5 * channel), row.plane, real(row.reach[1] > 0)
    first, second = _step(h, z, row, 2 * channel), _step(h, z, row, 2 * channel + 1)
    gain, field_gain = real(z.gain[row.sample, 0]), real(z.gain[row.sample, 1])
    # The factors of each plane's two differences, as the table lists them.
    ua, ub = has_next * real(h.ahead[0]), real(h.ahead[1])
    va, vb = has_next * real(h.ahead[3]), real(h.ahead[6])
    wa, wb = has_next * real(h.ahead[7]), real(h.ahead[5])
    last_u = last_v = last_w = spread(tiny, 0)
    for j in range(0, row.width, LANES):
        u, v = _chunk(z, row, 3 * channel, j), _chunk(z, row, 3 * channel + 1, j)
        w, n = _chunk(z, row, 3 * channel + 2, j), u.lanes
        inner = spread(real(1), min(row.width - j - 1, LANES))
        weight, p, q = _weight(h, z, row, 2 * channel, j, n), y + j, y + (2 * apart + j)

        old0, old1 = load(p, n), load(p + apart, n)
        p0 = old0 + first * (ua * u.down - has_next * v.here)
        p1 = old1 + first * (ub * u.right - inner * w.here)
        shrink = weight / maximum(sqrt(tiny + p0 * p0 + p1 * p1), weight)
        p0 = has_next * _commit(p, n, old0, shrink * p0, overshoot)
        p1 = inner * _commit(p + apart, n, old1, shrink * p1, overshoot)

        old0, old1, old2 = load(q, n), load(q + apart, n), load(q + 2 * apart, n)
        q0, q1 = old0 + second * va * v.down, old1 + second * wb * w.right
        q2 = old2 + second * (vb * v.right + wa * w.down)
        shrink = weight / maximum(sqrt(tiny + q0 * q0 + q1 * q1 + q2 * q2), weight)
        q0 = field_gain * _commit(q, n, old0, shrink * q0, overshoot)
        q1 = field_gain * _commit(q + apart, n, old1, shrink * q1, overshoot)
        q2 = field_gain * _commit(q + 2 * apart, n, old2, shrink * q2, overshoot)

        right_u, right_v, right_w = gain * ub * p1, vb * inner * q2, wb * inner * q1
        _deposit(z, row, u, shift(last_u, right_u) - right_u, gain * ua * p0)
        _deposit(z, row, v, shift(last_v, right_v) - right_v - field_gain * p0, va * q0)
        _deposit(z, row, w, shift(last_w, right_w) - right_w - field_gain * p1, wa * q2)
        last_u, last_v, last_w = right_u, right_v, right_w


@inlined
def _ascend_any(h: Table, z: Sweep, row: _Row, overshoot: Any) -> None:
    """Do the same by the table, in several passes over the scratch rows."""
    _differentiate(h, z, row)
    for group in range(len(h.channel)):
        sigma = _step(h, z, row, group)
        factors = _shrinkage(h, z, row, group, sigma)
        for member in range(h.starts[group], h.starts[group + 1]):
            y, image = _dual(z, row, h.members[member]), _scratch(z, h.members[member])
            for j in range(0, row.width, LANES):
                n = min(row.width - j, LANES)
                old = load(y + j, n)
                new = load(factors + j, LANES) * (old + sigma * load(image + j, LANES))
                store(image + j, LANES, _commit(y + j, n, old, new, overshoot))
    _scatter(h, z, row)


@kernel
def ascend(h: Table, z: Sweep, relaxation: float) -> None:
    """With ŷ = prox(y + σAx): set `out` to carry·x + gain·Aᵀ(2ŷ − y), and relax y towards ŷ."""
    overshoot = z.x.dtype.type(relaxation - 1)
    size = z.x.size // len(z.x)
    for active in range(len(z.samples)):
        x, out = address(z.x) + z.samples[active] * size, address(z.out) + z.samples[active] * size
        for j in range(0, size if h.pattern == ANY else 0, LANES):
            store(out + j, min(size - j, LANES), z.carry * load(x + j, min(size - j, LANES)))
        for index in range(z.x.shape[2] * z.x.shape[3]):
            row = _locate(z, z.samples[active], index)
            if h.pattern == GRADIENT:
                for channel in range(z.x.shape[1]):
                    _ascend_gradient(h, z, row, channel, overshoot)
            elif h.pattern == TGV:
                for channel in range(z.x.shape[1] // 3):
                    _ascend_tgv(h, z, row, channel, overshoot)
            else:
                _ascend_any(h, z, row, overshoot)


@inlined
def _measure_group(h: Table, z: Sweep, row: _Row, group: int, sums: np.ndarray) -> None:
    real, tiny = z.x.dtype.type, np.finfo(z.x.dtype).tiny
    sigma, delta = _step(h, z, row, group), real(h.delta)
    factors, zero = _shrinkage(h, z, row, group, sigma), spread(real(0), LANES)
    value = conjugate = coupling = residual = Ax_size = size = widen(zero)
    excess = zero
    for j in range(0, row.width, LANES):
        n = min(row.width - j, LANES)
        image_size = dual_size = product = move_size = zero
        for member in range(h.starts[group], h.starts[group + 1]):
            slot = _scratch(z, h.members[member]) + j
            y, image = load(_dual(z, row, h.members[member]) + j, n), load(slot, LANES)
            move = (y - load(factors + j, LANES) * (y + sigma * image)) * (real(1) / sigma)
            image_size, dual_size = image_size + image * image, dual_size + y * y
            product, move_size = product + y * image, move_size + move * move
            store(slot, LANES, y)
        weight, length = _weight(h, z, row, group, j, n), sqrt(image_size)
        inner = minimum(length, delta)
        value += widen(
            weight * (inner * inner * real(0.5 / max(h.delta, 1e-30)) + (length - inner))
        )
        share = dual_size / maximum(weight, tiny)
        conjugate += widen(share)
        excess = maximum(excess, share / maximum(weight, tiny))
        coupling, residual = coupling + widen(product), residual + widen(move_size)
        Ax_size, size = Ax_size + widen(image_size), size + widen(dual_size)
    scale = z.dual_scale[h.members[h.starts[group]]]
    sums[row.sample, 0] += total(value)
    sums[row.sample, 1] += total(conjugate) * h.delta / 2
    sums[row.sample, 2] += total(coupling)
    sums[row.sample, 3] += total(residual) * scale
    sums[row.sample, 4] += total(Ax_size) * scale
    sums[row.sample, 5] += total(size) / scale
    sums[row.sample, 6] = max(sums[row.sample, 6], largest(excess))


@kernel
def measure(h: Table, z: Sweep, sums: np.ndarray) -> None:
    """Add gain·Aᵀy to `out`, and to `sums` the `TermSums` and then max |y|²/weight²."""
    for active in range(len(z.samples)):
        for index in range(z.x.shape[2] * z.x.shape[3]):
            row = _locate(z, z.samples[active], index)
            _differentiate(h, z, row)
            for group in range(len(h.channel)):
                _measure_group(h, z, row, group, sums)
            _scatter(h, z, row)
