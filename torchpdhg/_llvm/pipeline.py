"""A loop over a row whose body is cut into steps that work on different vectors at once.

A CPU looks only so far ahead for instructions that are ready. If the body is one long chain, it
finds too few. Here each step's input was made a whole turn of the loop earlier.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

from torchpdhg._llvm.arrays import Chunk, last_chunk
from torchpdhg._llvm.control import Variable, forever, reserve, when
from torchpdhg._llvm.values import Value, builder

# (a chunk, what the step before returned for it) ↦ symbols in nested lists, for the next step
Step = Callable[[Chunk, Any], Any]


def pipelined(length: Value, lanes: int, steps: Sequence[Step]) -> None:
    """Run the steps on each of a row's `chunks`. None may write what an earlier one reads."""
    last, lag, front = last_chunk(length, lanes), (len(steps) - 1) * lanes, Variable(0)
    slots: list[Any] = [None] * (len(steps) + 1)

    def turn(is_guarded: bool) -> None:
        # The last step runs first, which frees its registers for the one before.
        b, at = builder(), front.value
        blocks = [b.append_basic_block() for _ in slots]
        b.branch(blocks[-1])
        for k, step in enumerate(steps):
            b.position_at_end(blocks[k + 1])
            start = at - k * lanes
            with when((start >= 0) & (start < last.start)) if is_guarded else nullcontext():
                slots[k + 1] = _stored(step(Chunk(start, lanes), _loaded(slots[k])), slots[k + 1])
            b.branch(blocks[k])
        b.position_at_end(blocks[0])
        front.value = at + lanes

    for ramp in forever():
        ramp.only_if(front.value < last.start + lag)
        turn(is_guarded=True)
        with when(front.value >= lag):
            for steady in forever():
                steady.only_if(front.value < last.start)
                turn(is_guarded=False)
    state = None
    for step in steps:
        state = step(last, state)


def _stored(state: Any, slots: Any) -> Any:
    """Return the slots, which are made at the first call."""
    if isinstance(state, Value):
        slot = reserve(state.ir.type) if slots is None else slots
        builder().store(state.ir, slot)
        return slot
    return state and list(map(_stored, state, slots or [None] * len(state)))


def _loaded(slots: Any) -> Any:
    if isinstance(slots, list):
        return [_loaded(member) for member in slots]
    return None if slots is None else Value(builder().load(slots))
