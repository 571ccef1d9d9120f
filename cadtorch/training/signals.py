"""Signals that ask a run to save and stop."""

import signal
import threading
from typing import Any, Self

_TIME_LIMIT = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]
"""A scheduler's warning that the time is nearly up: submitit sends SIGUSR2, and job scripts often ask for SIGUSR1."""
_ALL = [signal.SIGINT, signal.SIGTERM, *_TIME_LIMIT]


class StopRequest:
    """Within the block, and once it listens, a signal is only noted, so that the step can be finished."""

    def __init__(self) -> None:
        self.received: list[int] = []
        self._handlers: dict[int, Any] = {}

    @property
    def number(self) -> int:
        """The first signal received, or 0."""
        return self.received[0] if self.received else 0

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.getsignal(number) for number in _ALL}
        return self

    def listen(self) -> None:
        for number in self._handlers:
            signal.signal(number, lambda number, _: self.received.append(number))

    def __exit__(self, *error: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def pass_on(self) -> None:
        """Once all is saved, let the launcher's own handler have its warning. submitit's queues the job again."""
        for number in _TIME_LIMIT:
            if number in self.received and callable(self._handlers[number]):
                self._handlers[number](number, None)
