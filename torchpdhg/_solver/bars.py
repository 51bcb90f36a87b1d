"""Lines of progress on standard error. Nothing heavy is imported, so one can show at once."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TextIO

_TICK = 0.5  # seconds


@contextmanager
def ticking_bar(**settings: Any) -> Iterator[Any]:
    """Yield a tqdm bar whose clock also runs during a long step, and erase it afterwards."""
    from tqdm.auto import tqdm

    has_ended = threading.Event()

    def tick() -> None:
        while not has_ended.wait(_TICK):
            bar.refresh()

    with tqdm(leave=False, **settings) as bar:
        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            has_ended.set()
            clock.join(_TICK)  # Ctrl-C may have left the bar's lock held.


@contextmanager
def status_line(text: str, shown: bool) -> Iterator[Callable[[str], None]]:
    """Name work of unknown length beside a clock, and yield a function that renames it."""
    if not shown:
        yield lambda text: None
        return
    with ticking_bar(desc=text, bar_format="{desc} {elapsed}") as bar:
        yield bar.set_description_str


def above_bars(stream: TextIO) -> AbstractContextManager[Any]:
    """Lift any bars off the terminal while a line is printed."""
    tqdm = getattr(sys.modules.get("tqdm"), "tqdm", None)
    has_bars = tqdm is not None and tqdm._instances  # Its lock is made on first use.
    return tqdm.external_write_mode(stream) if tqdm and has_bars else nullcontext()
