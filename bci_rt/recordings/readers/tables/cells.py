"""Tables of text as people and spreadsheets save them: from a file to a header, rows and numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.tables.comments import is_remark, openbci_names
from bci_rt.sources.channels import microvolts_per
from bci_rt.text import canonical, encoding_of

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-"})
WORDS_TOO = frozenset({"null", "none"})  # among words, these may name a state
SECONDS_PER = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
TIME_NAMES = ("time", "times", "t", "timestamp", "timestamps", "time_stamp", "seconds", "onset")
COUNTERS = ("", "index", "sample", "sample index", "unnamed: 0")
PADDING = " \t\xa0\ufeff\u200b\x1a"
_NUMBER = re.compile(r"[-+]?((\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")  # could be a whole number with thousands marked
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")
_TIME_AND_RATE = re.compile(r"(time):(\d+(?:\.\d+)?)hz", re.IGNORECASE)  # as OpenViBE names its first column
_LOOKED_AT = 200  # rows, to tell the delimiter, the header and the kinds of column
Row = tuple[int, list[str]]  # a line's number, and its cells


class NotANumber(BadInput):
    column: int


class Cells:
    """A table's names, units and rows. Titles above the header, blank rows and comments are passed over."""

    def __init__(self, path: Path, decimal: str | None = None) -> None:
        self.path = path
        self.notes: list[str] = []
        self.encoding = encoding_of(path)
        self._delimiter, self.width = self._shape()
        first = list(islice(self._all_rows(self._delimiter), _LOOKED_AT))
        full = [cells for _, cells in first if self._fits(cells)]
        later = list(zip(*(cells[: self.width] for cells in full[len(full) // 2 :]), strict=True))
        self.numeric = [_mostly_numbers(column) for column in later]
        self.blank = [not any(column) for column in later]
        start = self._first_data_row(first)
        if start == len(first):
            raise BadInput(f"{path} has no rows of values under its header. Check that it was written to its end.")
        self._first_line = first[start][0]
        above = [cells for _, cells in first[:start]]
        self.comments = "\n".join(self._delimiter.join(cells) for cells in above)
        self._read_header(above)
        self._comma = self._decimal_comma(decimal, [cells for _, cells in first[start:]])

    def batches(self, size: int = 2000) -> Iterator[list[Row]]:
        rows = self._data_rows()
        while batch := list(islice(rows, size)):
            yield batch

    def numbers(self, batch: list[Row], column: int) -> Array:
        texts = [cells[column] for _, cells in batch]
        if not self._comma:
            try:
                return np.array(texts, float)
            except ValueError:
                pass  # blank cells, or one that the slower way will name
        return np.array([self._number(text, line, column) for text, (line, _) in zip(texts, batch, strict=True)])

    def _number(self, text: str, line: int, column: int) -> float:
        if text.casefold() in MISSING:
            return np.nan
        try:
            if ("." if self._comma else ",") in text:
                raise ValueError
            return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            mark = "comma" if self._comma else "point"
            error = NotANumber(
                f"{self.path}, line {line}, column {self.names[column]}: {text[:30]!r} is not a plain number with "
                f"a decimal {mark}. Correct it, or save the file without units and thousands separators."
            )
            error.column = column
            raise error from None

    def _all_rows(self, delimiter: str) -> Iterator[Row]:
        with self.path.open(encoding=self.encoding, errors="backslashreplace", newline="") as file:
            reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
            for cells in reader:
                cells = [cell.strip(PADDING) for cell in cells]
                if any(cells) and not cells[0].startswith("sep="):
                    yield reader.line_num, cells

    def _shape(self) -> tuple[str, int]:
        """A tab or semicolon that splits most rows alike beats a comma, which may be the decimal mark."""
        for delimiter in "\t;,":
            rows = [cells for _, cells in islice(self._all_rows(delimiter), _LOOKED_AT)]
            if not rows:
                raise BadInput(f"{self.path} holds no rows. Check that it was written to its end.")
            ((width, _),) = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)
            if width > 1:
                break
        filled = [index for cells in rows if len(cells) >= width for index in range(width) if cells[index]]
        return delimiter, max(filled, default=0) + 1  # without the empty columns at the end

    def _fits(self, cells: list[str]) -> bool:
        return len(cells) >= self.width and not any(cells[self.width :])

    def _first_data_row(self, rows: list[Row]) -> int:
        """A header may number its channels. A row with one bad value is still data, so that the value is reported."""
        for index, (_, cells) in enumerate(rows):
            if not self._fits(cells):
                continue
            if index and self._has_time_under(rows[index - 1][1], cells):
                return index
            if not any(self.numeric) and all(cells[: self.width]):
                return index + 1
            own = [cell for cell, numeric in zip(cells, self.numeric, strict=False) if numeric]
            numbers = [cell for cell in own if _is_number(cell)]
            words = [cell for cell in own if not _is_number(cell) and cell.casefold() not in MISSING]
            counting = self.width > 2 and cells in ([str(n + n0) for n in range(self.width)] for n0 in (0, 1))
            numbered = all(map(str.isdecimal, numbers)) and any(word[0].isalpha() for word in words)
            title = words and len(numbers) + len(words) <= len(own) / 2
            if numbers and not (numbered or title or (counting and index == 0)):
                return index
        return len(rows)

    def _has_time_under(self, above: list[str], cells: list[str]) -> bool:
        """Whether a row has a time, or n/a, where the row above names the times."""
        pairs = zip(above, cells, strict=False) if self._fits(above) and all(above[1 : self.width]) else ()
        times = [cell for title, cell in pairs if stem_and_unit(name_and_unit(title)[0])[0] in TIME_NAMES]
        return any(_is_number(cell) or cell == "n/a" for cell in times)

    def _read_header(self, above: list[list[str]]) -> None:
        if above and (self.width == 1 or not self._fits(above[-1])) and is_remark(" ".join(above[-1])):
            names = openbci_names(self.comments, self.numeric)
            above = [names] if names else []
        rows = [(cells + [""] * self.width)[: self.width] for cells in above]
        units = [""] * self.width
        if len(rows) > 1 and sum(map(bool, rows[-2])) > self.width / 2 and _are_units(rows[-1]):
            units = [cell.strip("()[]-") for cell in rows.pop()]
        titles = rows[-1] if rows else [""] * self.width
        needed = 2 if self.width == 2 else self.width / 2
        if not titles[0]:  # an index needs no name
            needed -= 1
        if rows and (sum(map(bool, titles)) < needed or any(above[-1][self.width :])):
            raise BadInput(
                f"{self.path}: the line before line {self._first_line} does not name its {self.width} columns. "
                "Put a header of that width directly above the numbers."
            )
        self.has_header = bool(rows)
        titles[0] = titles[0].lstrip("#% ")
        self.rate: float | None = None  # that the header declares
        if timed := _TIME_AND_RATE.fullmatch(titles[0]):
            titles[0], self.rate = timed[1], float(timed[2])
        self.names = [name_and_unit(title)[0] for title in titles]
        self.units = [name_and_unit(title)[1] or unit for title, unit in zip(titles, units, strict=True)]

    def _decimal_comma(self, decimal: str | None, rows: list[list[str]]) -> bool:
        usual = "," if self._delimiter == ";" else "."
        marked = [c for cells in rows for c in cells if _NUMBER.fullmatch(c) and ("," in c or "." in c)]
        other = [cell for cell in marked if usual not in cell]
        if decimal or len(other) <= len(marked) / 2:
            return (decimal or usual) == ","
        if all(GROUPED.fullmatch(cell) for cell in other):
            raise BadInput(
                f"In {self.path}, {other[0]} could have decimals or thousands. If they are decimals, give "
                f"--decimal {',' if usual == '.' else '.'} and otherwise save it without thousands separators."
            )
        return usual == "."

    def _data_rows(self) -> Iterator[Row]:
        """Each row is held back until the next has come, because only the last may be incomplete."""
        last = None
        fewest = None  # the fewest decimals in the last column
        for line, cells in self._all_rows(self._delimiter):
            if line < self._first_line or (cells[0].startswith("#") and not self._fits(cells)):
                continue
            if last:
                yield self._whole(last)
                decimals = _decimals(last[1][self.width - 1])
                fewest = decimals if fewest is None else min(fewest, decimals)
            last = line, cells
        assert last is not None
        with self.path.open("rb") as file:
            file.seek(-min(2, self.path.stat().st_size), 2)
            ended = bool({*b"\r\n"} & {*file.read()})
        if len(last[1]) < self.width or (not ended and _decimals(last[1][self.width - 1]) < (fewest or 0)):
            self.notes.append(f"The file seems cut short: line {last[0]}, its last, is incomplete and was left out.")
        else:
            yield self._whole(last)

    def _whole(self, row: Row) -> Row:
        if not self._fits(row[1]):
            raise BadInput(f"{self.path}, line {row[0]}, has {len(row[1])} cells, not {self.width}. Correct it.")
        return row


def name_and_unit(title: str) -> tuple[str, str]:
    """Split a title such as "C3 (µV)"."""
    match = _NAME_AND_UNIT.fullmatch(title)
    return " ".join((match[1] if match else title).split()), match[2].strip() if match else ""


def stem_and_unit(name: str) -> tuple[str, str]:
    """Split a name such as time_ms, in the form in which names are compared."""
    whole = canonical(name).replace(" ", "_")
    stem, _, suffix = whole.rpartition("_")
    return (stem, suffix) if stem and suffix in SECONDS_PER else (whole, "")


def _decimals(cell: str) -> int:
    return len(cell.replace(",", ".").partition(".")[2])


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-")))


def _mostly_numbers(column: tuple[str, ...]) -> bool:
    filled = [cell for cell in column if cell.casefold() not in MISSING]
    return sum(map(_is_number, filled)) >= len(filled) / 2


def _are_units(cells: list[str]) -> bool:
    """Names differ from each other. Units repeat, stand in brackets, or are ones that we know."""
    filled = [cell for cell in cells if cell]
    voltages = [cell for cell in filled if not _is_number(cell) and microvolts_per(cell)]
    known = [cell for cell in filled if cell in voltages or cell[0] in "([" or canonical(cell) in SECONDS_PER]
    return len(known) > len(filled) / 2 or len(set(filled)) <= len(filled) / 2
