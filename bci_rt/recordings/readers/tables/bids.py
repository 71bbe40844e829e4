"""The sidecars of a recording in a BIDS folder: channel types, bad channels and events."""

import re
from dataclasses import replace
from pathlib import Path

from bci_rt.errors import BadInput, listing
from bci_rt.recordings.readers.common import extended
from bci_rt.recordings.readers.tables.events import Events
from bci_rt.recordings.readers.tables.tsv import Tsv, words_in
from bci_rt.recordings.recording import Recording
from bci_rt.sources.channels import Channel
from bci_rt.text import canonical

_NAME = re.compile(r"(sub-.+)_(ieeg|eeg|meg|emg)\..+")
_LEVELS = 4  # from the recording's folder up to the data set's root
_NO_TYPES = "channel types and bad channels are not known"


def with_sidecars(recording: Recording) -> Recording:
    """A sidecar that cannot be read gives only a note, because the recording may be useful without it."""
    if not (name := _NAME.fullmatch(recording.path.name)):
        return recording
    entities = set(name[1].split("_"))
    if events := _sidecar(recording.path, entities, "events.tsv"):
        try:
            recording = Events.of_tsv(events).added_to(recording, recording.span[0], as_target=False)
        except BadInput as error:
            recording = extended(
                recording, notes=[f"{error} So its events, and any stretches marked bad, are not known."]
            )
    if not (channels := _sidecar(recording.path, entities, "channels.tsv")):
        return extended(recording, notes=[f"{name[1]}_channels.tsv is missing, so {_NO_TYPES}."])
    try:
        return _with_channels(recording, channels)
    except BadInput as error:
        return extended(recording, notes=[f"{error} So {_NO_TYPES}."])


def _with_channels(recording: Recording, path: Path) -> Recording:
    table = Tsv(path, "name")
    names = table.column("name")
    kinds = words_in(table.column("type")).tolist()
    rows = list(zip(kinds, table.column("status"), table.column("units"), strict=True))
    by_name = dict(zip(map(canonical, names), rows, strict=True)) | dict(zip(names, rows, strict=True))
    details, unlisted = [], []
    for channel in recording.details:
        if not (row := by_name.get(channel.label) or by_name.get(canonical(channel.label))):
            unlisted.append(channel.label)
        kind, status, unit = map(canonical, row or ("", "", ""))
        if not kind and Channel("x", unit=unit).objection:  # this unit decides the type, never the scale
            kind = "misc"
        details.append(replace(channel, kind=kind or channel.kind, bad=channel.bad or status == "bad"))
    notes = [f"{path.name} does not list {listing(unlisted)}.", *table.notes_on(names)] if unlisted else []
    return extended(replace(recording, details=tuple(details)), notes=notes)


def _sidecar(path: Path, entities: set[str], suffix: str) -> Path | None:
    """Return the nearest file whose entities are all among the recording's, by BIDS's rule of inheritance."""
    for folder in path.absolute().parents[:_LEVELS]:
        parts = {file: file.name.split("_") for file in sorted(folder.glob(f"*{suffix}"))}
        if fitting := [file for file, own in parts.items() if own[-1] == suffix and set(own[:-1]) <= entities]:
            return max(fitting, key=lambda file: len(parts[file]))
        if (folder / "dataset_description.json").exists():
            break
    return None
