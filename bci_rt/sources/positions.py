"""Where to draw the electrodes."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.layout import Layout
from bci_rt.errors import BadInput, listing
from bci_rt.text import canonical


class Positions(NamedTuple):
    places: Array  # (channels, 2), with y upwards
    caption: str


def electrode_positions(layout: Layout, file: str | Path | None = None) -> Positions:
    """Use a table with the columns name, x and y, such as BIDS's electrodes.tsv. Without one, make do."""
    index = np.arange(len(layout.channels))
    if file is not None:
        return Positions(_from_table(Path(file), layout), f"Positions from {Path(file).name}")
    if len(index) == 64 and round(layout.rate) == 586:
        row = index % 32 // 4  # 32 of each implant's 64 electrodes are in use; they are drawn as a checkerboard
        places = np.transpose([index // 32 * 9.5 + index % 4 * 2 + row % 2, -row])
        return Positions(places, "Two WIMAGINE grids, schematic: channels run row by row, left implant first")
    side = math.ceil(math.sqrt(2 * len(index)))
    return Positions(np.transpose([index % side, -(index // side)]), "In channel order; positions are not known")


def _from_table(path: Path, layout: Layout) -> Array:
    from bci_rt.sources.readers.cells import Cells

    if not path.is_file():
        raise BadInput(f"The table of positions {path} does not exist. Check the path.")
    cells = Cells(path)
    header = list(map(canonical, cells.names))
    if not {"name", "x", "y"} <= set(header):
        raise BadInput(f"{path} needs the columns name, x and y, and has {listing(cells.names)}.")
    rows = [row for batch in cells.batches() for row in batch]
    points = np.transpose([cells.numbers(rows, header.index(axis)) for axis in "xy"])
    named = zip((canonical(row[header.index("name")]) for _, row in rows), points, strict=True)
    known = {name: point for name, point in named if np.isfinite(point).all()}
    if missing := [label for label in layout.channels if canonical(label) not in known]:
        raise BadInput(f"{path} has no position for {listing(missing)}. Add them.")
    return np.array([known[canonical(label)] for label in layout.channels])
