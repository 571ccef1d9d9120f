"""A progress bar that works in a terminal, a notebook and a log alike."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WIDTH = 30


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    """Yields a call that takes the share of the work that is done."""
    start = time.monotonic()

    def show(share: float) -> None:
        if shown:
            bar = "#" * round(_WIDTH * share)
            print(
                f"\r[{bar:.<{_WIDTH}}] {share:4.0%} {time.monotonic() - start:,.0f} s",
                end="",
                file=sys.stderr,
                flush=True,
            )

    show(0)
    try:
        yield show
    finally:
        if shown:
            print(file=sys.stderr)
