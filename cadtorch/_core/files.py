"""Writing files so that a reader never finds half of one, and a user's text stays text."""

import csv
import errno
import glob
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cadtorch._core.errors import NoFolderError

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_REREAD = re.compile(rf"^\s*([-=+@'#\d.($€£]|(true|false)\s*$|({_MONTH})[a-z]*[-/ .]*\d)|^[\t\r]", re.IGNORECASE)
_FAILED_WRITE = re.compile(r"os error \d+|failed writing file|unexpected pos")
"""How safetensors and torch.save report one."""
_LOCK_PAUSES_S = (0.02, 0.1, 0.0)
_DIVERTED: dict[Path, Path] = {}
"""The stand-in that the user was last told of, for each locked file."""


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Name `path` in a failure to write it. A full disk names no file, and libraries wrap it in errors of their own."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from error
        if isinstance(error, OSError) or _FAILED_WRITE.search(str(error)):
            raise OSError(f"Cannot write {path}; its disk may be full ({error}).") from error
        raise


def _stand_ins(path: Path) -> list[Path]:
    """Where the content goes while another program holds `path`. That program may be given a stand-in too."""
    return [path.with_name(f"{path.stem}.while-locked{mark}{path.suffix}") for mark in ("", "-2", "-3", "-4")]


def _replaced(temporary: Path, path: Path) -> bool:
    """False if `path` stays locked. A virus scanner or an indexer lets go within a moment."""
    for pause in _LOCK_PAUSES_S:
        try:
            temporary.replace(path)
        except PermissionError:
            if not path.is_file():
                raise
            time.sleep(pause)
        else:
            return True
    return False


def _move(temporary: Path, path: Path) -> None:
    """Windows cannot replace a file that a spreadsheet or a viewer has open, and that must not end a run."""
    stand_ins = _stand_ins(path)
    written = next((each for each in (path, *stand_ins) if _replaced(temporary, each)), None)
    if written is None:
        raise PermissionError(errno.EACCES, "it is open in another program")
    if written != path and _DIVERTED.get(path) != written:
        message = f"Warning: {path} is open in another program, so its new content goes to {written.name}."
        print(message, file=sys.stderr)
        _DIVERTED[path] = written
    if written == path:
        _DIVERTED.pop(path, None)
    for outdated in set(stand_ins) - {written}:
        with suppress(OSError):
            outdated.unlink()


def _is_running(process: int) -> bool:
    """Windows has no harmless way to ask, but it does not let a file be deleted while its writer has it open."""
    if os.name == "nt":
        return False
    try:
        os.kill(process, 0)
    except (OSError, OverflowError) as error:
        return isinstance(error, PermissionError)
    return True


def _remove_abandoned(path: Path) -> None:
    """Delete what writers of `path` left behind when they were killed."""
    start, end = f".{path.stem}.", f".partial{path.suffix}"
    for partial in path.parent.glob(f"{glob.escape(start)}*{glob.escape(end)}"):
        process = partial.name[len(start) : -len(end)]
        if process.isdecimal() and not _is_running(int(process)):
            with suppress(OSError):
                partial.unlink()


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once the block ends without an error."""
    if not path.parent.is_dir():
        raise NoFolderError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    _remove_abandoned(path)
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        with writing(path):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            _move(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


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
