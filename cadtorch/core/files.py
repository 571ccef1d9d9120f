"""Writing files so that a reader never finds half of one, and a user's text stays text."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_REREAD = re.compile(rf"^\s*([-=+@'#\d.($€£]|(true|false)\s*$|({_MONTH})[a-z]*[-/ .]*\d)|^[\t\r]", re.IGNORECASE)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once the block ends without an error."""
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula, a number or a date."""
    return f"'{cell}" if isinstance(cell, str) and _REREAD.search(cell) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]], bom: bool = False) -> None:
    """Excel needs `bom` to read letters outside ASCII."""
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8-sig" if bom else "utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, header))
        writer.writerows(map(as_text, row) for row in rows)
