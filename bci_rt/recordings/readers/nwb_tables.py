"""NWB's tables: the electrodes' labels and types, and the rows that are marked as bad. It has no standard for them."""

import re

import h5py
import numpy as np

from bci_rt.arrays import Array
from bci_rt.recordings.event_names import bad_in_column, is_flag
from bci_rt.recordings.readers.nwb_contents import dataset
from bci_rt.recordings.recording import numbered
from bci_rt.sources.channels import Channel
from bci_rt.text import canonical

_LABEL_COLUMNS = ("label", "channel_name", "name")
_TYPE_COLUMNS = ("channel_type", "type")
_BODY = re.compile(r"(?<![a-z])(e[ck]g|emg|eog)(?![a-z])")  # in the name of a group of electrodes

# The names of columns, without these fillers, and the texts in them
_FILLERS = {"is", "marked", "flag", "ch", "chan", "channel", "electrode", "elec", "contact", "trial", "epoch", "signal"}
_BAD = {"bad", "noisy", "noise", "dead", "broken", "faulty", "exclude", "excluded", "reject", "rejected", "invalid"}
_GOOD = {"good", "ok", "valid", "usable", "include", "included"}
_VERDICTS = {"status", "quality"}


def values(column: h5py.Dataset, rows: slice | tuple[slice, ...] = slice(None)) -> Array:
    if h5py.check_string_dtype(column.dtype):
        return column.asstr("utf-8", "replace")[rows].astype(str)
    return column[rows]


def columns(table: h5py.Group) -> dict[str, h5py.Dataset]:
    """Return those that have one entry per row, not a list."""
    plain = [name for name in sorted(table) if not name.endswith("_index") and f"{name}_index" not in table]
    return {name: column for name in plain if (column := dataset(table, name)) is not None}


def electrodes(region: h5py.Dataset, unit: str) -> list[Channel]:
    """Return the channels that a series' region of the electrodes table describes."""
    rows = region[:]
    found = {name: each for name, each in columns(region.file[region.attrs["table"]]).items() if each.ndim == 1}
    kinds = [""] * len(rows)
    if "group_name" in found:
        kinds = [" ".join(_BODY.findall(canonical(name))) for name in _texts(found["group_name"])[rows]]
    for name in _TYPE_COLUMNS:
        if name in found and h5py.check_string_dtype(found[name].dtype):
            kinds = [kind or canonical(text) for kind, text in zip(kinds, _texts(found[name])[rows], strict=True)]
    bad = np.zeros(len(rows), bool)
    for name, column in found.items():
        if _subject(name) in _BAD | _GOOD | _VERDICTS:
            bad |= _marked_bad(_subject(name), column)[rows]
    described = zip(_labels(found, rows), kinds, bad.tolist(), strict=True)
    return [Channel(label, kind, unit, flag) for label, kind, flag in described]


def bad_intervals(table: dict[str, h5py.Dataset], rows: int) -> Array:
    """Return which rows are marked as bad. A column such as `valid` may be about the task, so it does not count."""
    bad = np.zeros(rows, bool)
    for name, column in table.items():
        if column.shape != bad.shape:
            continue
        if _subject(name) in ("bad", "good"):
            bad |= _marked_bad(_subject(name), column)
        elif is_flag(name):
            bad |= bad_in_column(name, _texts(column))
        elif _subject(name) in _VERDICTS:
            bad |= np.char.lower(_texts(column)) == "bad"
    return bad


def _texts(column: h5py.Dataset) -> Array:
    return np.char.strip(values(column).astype(str))


def _subject(name: str) -> str:
    """Return "bad" for `bad`, `isBad` and `bad_channels`."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return " ".join(word for word in words if not {word, word.removesuffix("s")} & _FILLERS).removeprefix("is")


def _marked_bad(subject: str, column: h5py.Dataset) -> Array:
    """An entry that says neither, such as n/a, marks nothing. A status that is a number could mean either."""
    if subject in _BAD and column.dtype.kind in "iuf":
        return np.nan_to_num(column[:]) != 0
    if subject in _VERDICTS and column.dtype.kind in "iuf":
        return np.zeros(len(column), bool)
    texts = [canonical(text) for text in _texts(column)]
    flagged = bad_in_column("bad" if subject in _BAD else "good", np.array(texts, str))
    return flagged | np.array([re.split(r"[\W_]", text)[0] in _BAD for text in texts], bool)


def _labels(found: dict[str, h5py.Dataset], rows: Array) -> list[str]:
    numbers = _by_id(found["id"][:], rows)
    candidates = [_texts(found[name])[rows].tolist() for name in _LABEL_COLUMNS if name in found]
    for labels in candidates:
        if len(set(labels)) > len(labels) / 2:
            return [label or number for label, number in zip(labels, numbers, strict=True)]
    if candidates:  # they name groups, not electrodes
        return [f"{label} {number}".strip() for label, number in zip(candidates[0], numbers, strict=True)]
    return numbers


def _by_id(ids: Array, rows: Array) -> list[str]:
    """Name the electrodes ch1, ch2 and so on if the ids count from 0 or from 1. Other ids give id17 and so on."""
    if len(set(rows)) < len(rows):
        return numbered(len(rows))
    if len(set(ids)) < len(ids):
        return [f"ch{row + 1}" for row in rows.tolist()]
    if ids.min() == 0:
        return [f"ch{number + 1}" for number in ids[rows].tolist()]
    prefix = "ch" if (ids.min(), ids.max()) == (1, len(ids)) else "id"
    return [f"{prefix}{number}" for number in ids[rows].tolist()]
