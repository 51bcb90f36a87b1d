"""One call on a thread of its own."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Background(Generic[T]):
    """Starts `function(*arguments)` at once. Unlike an executor's work, Ctrl-C can abandon it.

    The arguments must hold no memory that torch owns: an abandoned thread that frees a tensor while
    Python shuts down aborts the process.
    """

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._call, args=(function, arguments), daemon=True)
        self._thread.start()

    def _call(self, function: Callable[..., T], arguments: tuple) -> None:
        try:
            self._value = function(*arguments)
        except BaseException as error:
            self._error = error

    def wait(self, seconds: float | None = None) -> None:
        self._thread.join(seconds)

    def succeeded(self) -> bool:
        self.wait()
        return self._error is None

    def result(self) -> T:
        """Wait, and return what the call returned or raise what it raised."""
        self.wait()
        if self._error is not None:
            raise self._error
        return self._value
