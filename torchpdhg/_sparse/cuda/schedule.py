"""Shares the rows of a CSR matrix out among programs, so that each has about as much to do.

A program is a block of lanes, with one row of lanes for each row of the matrix. Short rows get few
lanes and long rows many, and rows of like length share a program, so that few lanes are idle. A row
that is too long even for the widest block is cut into pieces, which an earlier launch sums.
"""

from typing import Any, NamedTuple

import numpy as np

LANES = 1024  # four for each thread
# The lanes for a row in each group. The last one adds up the pieces of the rows that are cut.
WIDTHS = (4, 32, 256, 256)
CUT = len(WIDTHS) - 1
# A row goes to the first group that takes it in so many steps. More would leave fewer lanes idle in
# the last step, but make the programs less equal.
STEPS = 8
PIECE = STEPS * WIDTHS[CUT]


class Schedule(NamedTuple):
    """Three tables of int64, whose first axis is what the comments list."""

    programs: Any  # the group, the first and the last position in `rows`, and the steps
    rows: Any  # the row's number, and the start and the stop of its entries, or of its pieces
    pieces: Any  # the start and the stop of the entries


def make_schedule(starts: np.ndarray) -> Schedule:
    """Take the offset of each row's entries, followed by their number."""
    starts = starts.astype(np.int64)
    spans, widths = np.stack([starts[:-1], starts[1:]]), np.array(WIDTHS)
    groups = np.searchsorted(STEPS * widths[:CUT], np.diff(starts))
    is_cut = groups == CUT
    pieces, spans[:, is_cut] = _cut(*spans[:, is_cut])
    steps = -((spans[0] - spans[1]) // widths[groups])

    # The longest rows go first. Equal ones stay in order, so their vectors are read together.
    keys = (CUT - groups) * 256 + 255 - steps.clip(max=255)
    order = keys.astype(np.uint16).argsort(kind="stable")  # a radix sort, on 16 bits
    counts = np.bincount(groups, minlength=len(WIDTHS))[::-1]
    runs = zip(counts.cumsum() - counts, counts.cumsum(), LANES // widths[::-1], strict=True)
    first = np.concatenate([np.arange(*run) for run in runs])
    last = np.append(first[1:], len(order)) - 1
    programs = [groups[order[first]], first, last, np.maximum.reduceat(steps[order], first)]
    return Schedule(np.stack(programs), np.stack([order, *spans[:, order]]), pieces)


def _cut(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries that each piece spans, and the pieces that each row does."""
    counts = -((starts - stops) // PIECE)
    first = counts.cumsum() - counts
    begins = (starts - PIECE * first).repeat(counts) + PIECE * np.arange(counts.sum())
    ends = np.minimum(begins + PIECE, stops.repeat(counts))
    return np.stack([begins, ends]), np.stack([first, first + counts])
