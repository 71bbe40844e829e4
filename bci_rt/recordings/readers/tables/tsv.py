"""Plain tables, such as BIDS's: one line of names, and under it rows that may have any text or n/a anywhere."""

import csv
import io
import re
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.recordings.readers.tables.cells import GROUPED, MISSING, PADDING, WORDS_TOO, name_and_unit
from bci_rt.text import canonical, code_page_notes, encoding_of


class Tsv:
    """Its header is the first line with the column `key`. Short rows are filled with blanks."""

    def __init__(self, path: Path, key: str) -> None:
        try:
            encoding = encoding_of(path)
            lines = path.read_text(encoding, "backslashreplace").split("\n")
        except OSError as error:
            raise BadInput(f"Cannot read {path.name}: {error.strerror}.") from None
        header, *rows = _rows_from_header(path, lines, key)
        self.names, self.units = map(list, zip(*map(name_and_unit, header), strict=True))
        self.columns = [[row[index] if index < len(row) else "" for row in rows] for index in range(len(header))]
        self.notes_on = partial(code_page_notes, path, encoding)  # of some of its texts

    def column(self, name: str) -> list[str]:
        """Return its cells, which are blank if there is no such column."""
        found = (cells for own, cells in zip(self.names, self.columns, strict=True) if canonical(own) == name)
        return next(found, [""] * len(self.columns[0]))


def numbers_in(cells: list[str]) -> Array:
    """Return NaN for whatever is no number. A comma is a decimal mark where it cannot stand for thousands."""
    comma = not any("." in cell for cell in cells) and any("," in c and not GROUPED.fullmatch(c) for c in cells)
    numbers = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        with suppress(ValueError):
            if "_" not in cell:  # Python would read 1_2 as 12
                numbers[index] = float((cell.replace(",", ".") if comma else cell).replace("\N{MINUS SIGN}", "-"))
    return numbers


def words_in(cells: list[str]) -> Array:
    others = [cell for cell in set(cells) if cell.casefold() not in MISSING]
    missing = MISSING - WORDS_TOO if np.isnan(numbers_in(others)).any() else MISSING
    return np.array(["" if cell.casefold() in missing else cell for cell in cells], str)


def _rows_from_header(path: Path, lines: list[str], key: str) -> list[list[str]]:
    for number, line in enumerate(lines):
        delimiter = next((mark for mark in "\t;," if mark in line), " ")
        if key in (canonical(name_and_unit(cell)[0]) for cell in _split(line, delimiter)):
            return [row for row in _rows(lines[number:], delimiter) if any(row)]
    first = [cell[:20] for cell in re.split("[\t;,]", lines[0]) if cell.isprintable()]
    raise BadInput(f"{path.name} has no column called {key}; its first line has {listing(first) or 'nothing'}.")


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """A quoted cell may run over several lines, but a stray quote must not swallow the rows after it."""
    with suppress(csv.Error):
        text = io.StringIO("\n".join(lines))
        rows = list(csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True))
        if not any("\n" in cell and delimiter in cell for row in rows for cell in row):
            return [[cell.strip(PADDING) for cell in row] for row in rows]
    return [_split(line, delimiter) for line in lines]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip(PADDING) for cell in cells]
