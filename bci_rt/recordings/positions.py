"""Where to draw the electrodes."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.model.layout import Layout, own_label
from bci_rt.text import canonical

_LETTERS = 6  # that fit into an electrode on a map


class Positions(NamedTuple):
    places: Array  # (channels, 2), with y upwards
    caption: str


def electrode_positions(layout: Layout, file: str | Path | None = None) -> Positions:
    """Use a table with the columns name, x and y, such as BIDS's electrodes.tsv. Without one, make do."""
    index = np.arange(len(layout.channels))
    if file is not None:
        return _from_table(Path(file), layout)
    if layout.streams:
        return _side_by_side([own.stop - own.start for own in layout.groups.values()])
    if len(index) == 64 and round(layout.rate) == 586:
        row = index % 32 // 4  # 32 of each implant's 64 electrodes are in use; they are drawn as a checkerboard
        places = np.transpose([index // 32 * 9.5 + index % 4 * 2 + row % 2, -row])
        return Positions(places, "Two WIMAGINE grids, schematic: channels run row by row, left implant first")
    side = math.ceil(math.sqrt(2 * len(index)))
    return Positions(np.transpose([index % side, -(index // side)]), "In channel order; positions are not known")


def electrode_names(layout: Layout) -> list[str]:
    """Return what fits into each electrode on a map: the end of its label, under its stream's name if it has one."""
    streams = layout.streams or ("",) * len(layout.channels)
    return [
        f"{stream[-_LETTERS:]}\n{own_label(label, stream)[-_LETTERS:]}".lstrip()
        for label, stream in zip(layout.channels, streams, strict=True)
    ]


def _side_by_side(counts: list[int]) -> Positions:
    side = math.ceil(math.sqrt(max(counts)))
    places = [(block * (side + 1) + n % side, -(n // side)) for block, count in enumerate(counts) for n in range(count)]
    return Positions(np.array(places), "Each stream in channel order; positions are not known")


def _from_table(path: Path, layout: Layout) -> Positions:
    """Electrodes whose position is n/a are drawn in a row below the others."""
    from bci_rt.recordings.readers.tables.tsv import Tsv, numbers_in, words_in

    if not path.is_file():
        raise BadInput(f"The table of positions {path} does not exist. Check the path.")
    table = Tsv(path, "name")
    if not {"x", "y"} <= set(map(canonical, table.names)):
        raise BadInput(f"{path} needs the columns name, x and y, and has {listing(table.names)}.")
    rows = {canonical(name): row for row, name in enumerate(table.column("name"))}
    if missing := [label for label in layout.channels if canonical(label) not in rows]:
        raise BadInput(
            " ".join([f"{path} has no position for {listing(missing)}. Add them.", *table.notes_on([*rows])])
        )
    cells = table.column("x") + table.column("y")
    numbers, words = numbers_in(cells), words_in(cells)
    for word in words[np.isnan(numbers) & (words != "")].tolist():
        raise BadInput(f"In {path}, {word[:30]!r} is not a plain number. Write it with a decimal point, or as n/a.")
    places = numbers.reshape(2, -1).T[[rows[canonical(label)] for label in layout.channels]]
    known, caption = np.isfinite(places).all(axis=1), f"Positions from {path.name}"
    if not known.any():
        raise BadInput(f"{path} gives n/a for every channel's position. Fill them in, or do without it.")
    if not known.all():
        (left, bottom), size = places[known].min(axis=0), np.ptp(places[known], axis=0).max() or 1.0
        places[~known, 0], places[~known, 1] = np.linspace(left, left + size, (~known).sum()), bottom - size / 5
        caption += f"; the bottom row has none: {listing(np.array(layout.channels)[~known])}"
    return Positions(places, caption)
