"""Runs kernels one after another, for many rounds and on several threads, without Python."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, cast

import numpy as np

from torchpdhg._fork import kernel_threads
from torchpdhg._llvm.arrays import Array
from torchpdhg._llvm.control import Variable, forever, span, when
from torchpdhg._llvm.kernel import ENTRY, Stage, Turn, kernel
from torchpdhg._llvm.values import INT, INT32, Value, builder, call
from torchpdhg._threads import run_together
from torchpdhg._tracing.symbols import maximum, minimum

_YIELD = "SwitchToThread" if os.name == "nt" else "sched_yield"
_WORK_PER_THREAD = 2**19
_SPINS = 2000  # some microseconds, after which the thread that is waited for may need this core
_APART = 16  # Counters this far apart share no cache line.


def run(
    stages: Sequence[Stage], parts: int = 1, rounds: range = range(1), threaded: bool = True
) -> None:
    """In each round, run each stage in `parts` parts at once, and finish it before the next."""
    if parts == 1 and len(rounds) == 1:
        for stage in stages:
            stage.code(stage.words, 0, 1, rounds.start)
        return
    table = np.array([(stage.address, stage.words) for stage in stages])
    driver = _drive(table, np.zeros((parts + 1, _APART), np.int64), len(rounds))

    def work(thread: int, _: Any = stages) -> None:  # After Ctrl-C, a thread outlives this call.
        driver.code(driver.words, thread, parts, rounds.start)

    run_together([partial(work, thread) for thread in range(parts if threaded else 1)])


def run_all(
    steps: Sequence[Stage | Callable[[], object]], parts: int, rounds: range = range(1)
) -> None:
    """Like `run`, for stages that may have Python's functions among them."""
    runs = [list(group) for _, group in groupby(steps, lambda step: callable(step) and id(step))]
    is_compiled = not any(map(callable, steps))
    for some in [rounds] if is_compiled else (range(k, k + 1) for k in rounds):
        for group in runs:
            if callable(group[0]):
                group[0]()
            else:
                # torch's own threads keep spinning after its work, and leave no core to others.
                run(cast(list[Stage], group), parts, some, is_compiled)


def threads_for(work: float) -> int:
    """Return how many threads repay their start, for the time of so many updates of a pixel."""
    return max(min(kernel_threads(), int(work // _WORK_PER_THREAD)), 1)


def share(turn: Turn, items: Any, length: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Lay items of one length end to end, and loop over this part's (item, start, stop)."""
    first, end = (items * length * (turn.part + k) // turn.parts for k in (0, 1))
    for item in span(first // length, (end + length - 1) // length):
        start, stop = maximum(first - item * length, 0), minimum(end - item * length, length)
        with when(start < stop):
            yield item, start, stop


@kernel
def _drive(thread: Turn, table: Array, counters: Array, rounds: Value) -> None:
    """The counters hold how many steps of each part are claimed, and how many are finished in all.

    A thread prefers its own part, whose data is in its cache, but takes any that is not claimed.
    So it waits only for work that is under way, and never for a thread that has yet to start.
    """
    b, stages, parts = builder(), table.shape[0], thread.parts
    finished, idle = counters[parts].pointer, Variable(0)
    for repeat in forever():
        step = Value(b.load_atomic(finished, "acquire", 8, typ=INT)) // parts
        repeat.only_if(step < rounds * stages)
        for k in span(parts):
            part = (thread.part + k) % parts
            claimed = counters[part].pointer
            with when(Value(b.load_atomic(claimed, "monotonic", 8, typ=INT)).equals(step)):
                claim = b.cmpxchg(claimed, step.ir, (step + 1).ir, "acq_rel", "monotonic")
                with when(Value(b.extract_value(claim, 1))):
                    address, words = (table[step % stages, column] for column in (0, 1))
                    turn = words, part, parts, thread.round + step // stages
                    b.call(b.inttoptr(address.ir, ENTRY.as_pointer()), [v.ir for v in turn])
                    b.atomic_rmw("add", finished, INT(1), "acq_rel")
                    idle.value = 0
        idle.value += 1
        with when(idle.value > _SPINS):
            call(_YIELD, INT32)
