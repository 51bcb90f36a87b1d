"""The progress bar."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchpdhg._solver.bars import ticking_bar
from torchpdhg._solver.options import Options

_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


@contextmanager
def progress_bar(options: Options, shown: bool) -> Iterator[Callable[[int, float], None]]:
    """Yield a function of the iteration count and the error, which fills the bar by digits won."""
    if not shown:
        yield lambda iterations, error: None
        return
    with ticking_bar(total=1.0, bar_format=_FORMAT, miniters=0) as bar:

        def show(iterations: int, error: float) -> None:
            done = iterations / options.max_iter
            if 0 < options.tol < 1 and error < 1:
                done = max(done, math.log(max(error, options.tol)) / math.log(options.tol))
            bar.set_postfix_str(f"{iterations} iterations, error {error:.1e}", refresh=False)
            bar.n = max(done, bar.n)
            bar.update(0)

        yield show
