"""Text files and the numbers in them, as editors and spreadsheets around the world write them."""

import json
import re
from pathlib import Path

from cadtorch._core.errors import InputError
from cadtorch._core.limits import require_memory

NO_VALUE = re.compile(r"|-?nan|<?na>?|#?n/a|null|none", re.IGNORECASE)
_NO_NUMBER = re.compile(r"-|#.*[!?]")
"""A dash, or a spreadsheet's error such as #NAME?."""
_NUMBER = re.compile(r"[-+]?((\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?|inf|infinity|∞)", re.IGNORECASE)
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}|\d{4}\.\d\d?\.\d\d?")
_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + ord(char): char for char in "0123456789+-.,"}
"""Typeset minus signs, and full-width forms."""
_WITH_UNIT = re.compile(
    r"\([\d.,]+\)|[\d.,]+-|[-+]?[\d.,]+(e[-+]?\d+)? ?(dbm?|k?m|ft|m?w|deg|° ?[nsew]?|%)", re.IGNORECASE
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    """The file's text, with plain line ends."""
    require_memory(40 * path.stat().st_size, f"Reading {path.name} as text", "Save the table as .npy.")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, not text. Save it as CSV.")
    marked = json.detect_encoding(data)  # from a byte-order mark, or from the zero bytes of UTF-16
    encoding = encoding if marked == "utf-8" else marked
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding called '{encoding}'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path} is not valid {encoding}: {error.reason} at byte {error.start}.") from None
        notes.append(
            f"Warning: {path.name} is not UTF-8, so it is read as Windows-1252. "
            "If names look wrong, set scenario.encoding."
        )
        text = data.decode("cp1252", "replace")
    return re.sub(r"\r\r?\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")


def tidy(cell: str) -> str:
    """Without the padding, invisible marks and text guards that spreadsheets leave."""
    cell = re.sub("[\0\u200b\u200e\u200f]", "", cell).replace("\xa0", " ").replace("\u202f", " ").strip()
    return guarded[1] if (guarded := re.fullmatch(r'="(.*)"', cell)) else cell


def _plain(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_ASCII)).removeprefix("'")


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(_plain(cell)) is not None and not _DATE.fullmatch(cell)


def is_text(cell: str) -> bool:
    """Whether a cell holds words, and neither a number nor a sign that one is lacking."""
    return not (looks_numeric(cell) or NO_VALUE.fullmatch(cell) or _NO_NUMBER.fullmatch(cell))


def has_unit(cell: str) -> bool:
    """Whether a cell holds a number with a unit, or with an accountant's brackets or trailing minus."""
    return _WITH_UNIT.fullmatch(_plain(cell)) is not None


def decimal_mark(cells: list[str], stated: str | None, separator: str, path: str) -> str:
    """`.` or `,`: as `stated`, or else from the cells that can be read only one way, which 1,200 cannot."""
    if stated:
        return "," if stated == "comma" else "."
    votes, unsure = set(), ""
    for cell in map(_plain, cells):
        marks = [char for char in cell if char in ".,"]
        if marks and len(set(marks)) == 1 and _GROUPED.fullmatch(cell):
            votes |= {"," if marks[0] == "." else "."} if len(marks) > 1 else set()
            unsure = cell if marks == [","] or not unsure else unsure
        elif marks:
            votes.add(marks[-1])
    if len(votes) > 1:
        raise InputError(f"{path} mixes decimal points and decimal commas.")
    if not votes and ("," in unsure or (unsure and separator == ";")):
        raise InputError(
            f"In {path}, '{unsure}' may have a decimal mark or a thousands mark. "
            "Give scenario.decimal=point or scenario.decimal=comma."
        )
    return votes.pop() if votes else "."


def number(cell: str, mark: str) -> float | None:
    """None if the cell is not a number with this decimal mark."""
    if not looks_numeric(cell):
        return None
    whole, _, fraction = _plain(cell).replace("∞", "inf").partition(mark)
    if re.search(r"[.,' ]", whole) and not re.fullmatch(r"[-+]?\d{1,3}([.,' ]\d{3})+", whole):
        return None
    try:
        return float(re.sub(r"[.,' ]", "", whole) + (f".{fraction}" if fraction else ""))
    except ValueError:
        return None
