"""The sidecars of a recording in a BIDS folder: channel types, bad channels and events."""

import re
from dataclasses import replace
from pathlib import Path

from bci_rt.errors import BadInput, listing
from bci_rt.sources.readers.cells import Cells
from bci_rt.sources.readers.options import Options
from bci_rt.sources.readers.table import ALL_LABELS, label_series
from bci_rt.sources.recording import Recording
from bci_rt.text import canonical, read_text

_NAME = re.compile(r"(sub-.+)_(ieeg|eeg|meg)\..+")
_LEVELS = 4  # from the recording's folder up to the data set's root


def with_sidecars(recording: Recording) -> Recording:
    if not (name := _NAME.fullmatch(recording.path.name)):
        return recording
    entities = set(name[1].split("_"))
    events = _sidecar(recording.path, entities, "events.tsv")
    if events and len(read_text(events).strip().splitlines()) > 1:  # a header alone is common
        series = label_series(events, Options())
        series.pop(ALL_LABELS, None)
        recording = replace(recording, series=series | recording.series)
    if not (sidecar := _sidecar(recording.path, entities, "channels.tsv")):
        note = f"{name[1]}_channels.tsv is missing, so channel types and bad channels are not known."
        return replace(recording, notes=(*recording.notes, note))
    cells = Cells(sidecar)
    rows = [
        dict(zip(map(canonical, cells.names), map(canonical, row), strict=False))
        for b in cells.batches()
        for _, row in b
    ]
    if not rows or "name" not in rows[0]:
        raise BadInput(f"{sidecar} has no column called name. Correct its header.")
    by_name = {row["name"]: row for row in rows}
    details = []
    for channel in recording.details:
        row = by_name.get(canonical(channel.label), {})
        kind = row.get("type", "").replace("n/a", "") or channel.kind
        details.append(replace(channel, kind=kind, bad=channel.bad or row.get("status") == "bad"))
    unlisted = [label for label in recording.channels if canonical(label) not in by_name]
    notes = [f"{sidecar.name} does not list {listing(unlisted)}."] if unlisted else []
    return replace(recording, details=tuple(details), notes=(*recording.notes, *notes))


def _sidecar(path: Path, entities: set[str], ending: str) -> Path | None:
    """Return the nearest file whose entities are all among the recording's, by BIDS's rule of inheritance."""
    for folder in path.absolute().parents[:_LEVELS]:
        fitting = [file for file in folder.glob(f"*{ending}") if set(file.name.split("_")[:-1]) <= entities]
        if fitting:
            return max(fitting, key=lambda file: len(file.name))
        if (folder / "dataset_description.json").exists():
            break
    return None
