"""What a sweep finds out about one problem."""

from typing import NamedTuple


class Verdict(NamedTuple):
    """
    Attributes:
        problem: A description, from which a reader can tell what was drawn.
        outcome: How the solve ended, in a few words that are counted over the sweep.
        fault: What the solve claimed falsely, if anything. Stopping short is no fault.
    """

    problem: str
    outcome: str
    fault: str | None = None
