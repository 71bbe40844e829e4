"""Recordings that hold different electrodes of one rig."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.recordings.recording import Recording
from bci_rt.settings import Settings
from bci_rt.sources.channels import SAME_NOMINAL_RATE, by_place
from bci_rt.sources.identity import require_same_source
from bci_rt.sources.streams import labelled_alike
from bci_rt.storage.session import for_recording, session_settings
from bci_rt.text import canonical


def with_common_labels(recordings: Sequence[Recording]) -> list[Recording]:
    """With several streams, which labels clash depends on the electrodes that a recording holds."""
    alike = labelled_alike([each.details for each in recordings])
    return [replace(each, details=tuple(details)) for each, details in zip(recordings, alike, strict=True)]


def are_partial(recordings: Sequence[Recording]) -> bool:
    """Whether none of the recordings holds all the electrodes of the others."""
    held = [_electrodes(recording) for recording in with_common_labels(recordings)]
    return frozenset().union(*held) not in held


def for_choice(settings: Settings, session: Recording, recordings: Sequence[Recording]) -> Settings:
    """Fit the settings of one `session` to all recordings. Its own exclusions may only say which half it recorded."""
    folder = session.path.parent
    only_its_half = are_partial(recordings) and settings.source.exclude == session_settings(folder).source.exclude
    holding = [session] if only_its_half else recordings
    return for_recording(settings, folder, [label for each in holding for label in each.channels])


def _electrodes(recording: Recording) -> frozenset[str]:
    return frozenset(canonical(channel.label) for channel in recording.details if channel.neural)


def group_by_electrodes(recordings: Sequence[Recording]) -> list[list[int]]:
    """Return the numbers of the recordings, grouped by the electrodes that they hold."""
    groups = defaultdict(list)
    for index, recording in enumerate(recordings):
        groups[_electrodes(recording)].append(index)
    return list(groups.values())


def ticks_to_learn(subsets: Sequence[list[int]], playlists: Sequence[Playlist], train: float) -> Array:
    """Return how many ticks of each recording lie in the first share `train` of them all."""
    ticks = np.zeros(sum(map(len, subsets)), int)
    for subset, playlist in zip(subsets, playlists, strict=True):
        ticks[subset] = playlist.ticks_per_file
    return np.diff(np.minimum(ticks.cumsum(), round(train * ticks.sum())), prepend=0)


def subset_playlist(
    recordings: list[Recording], settings: Settings, wanted: Wanted, model: Model | None = None
) -> Playlist:
    """`source.exclude` may name electrodes that only other recordings have."""
    present = {canonical(label) for each in recordings for label in (*each.channels, *by_place(each.channels))}
    exclude = tuple(name for name in settings.source.exclude if canonical(name) in present)
    source = settings.source.model_copy(update={"exclude": exclude})
    return Playlist(recordings, settings.model_copy(update={"source": source}), wanted, model)


def joined_layout(playlists: Sequence[Playlist]) -> Layout:
    """Return a layout with the electrodes of all, which must be of one rig and one task."""
    first = playlists[0].model
    if len(playlists) == 1:
        return first.layout
    by_stream: dict[str, dict[str, str]] = defaultdict(dict)  # labels, by their canonical form
    for playlist in playlists:
        model, layout = playlist.model, playlist.model.layout
        alike = {
            "rates": abs(layout.rate / first.layout.rate - 1) <= SAME_NOMINAL_RATE,
            "streams": layout.groups.keys() == first.layout.groups.keys(),
            "limbs or states": (model.limbs, model.gated) == (first.limbs, first.gated),
        }
        if differences := [what for what, same in alike.items() if not same]:
            raise BadInput(
                f"{file_names(playlists[0])} and {file_names(playlist)} have different {' and '.join(differences)}, "
                "so their electrodes cannot be compared. Give recordings of one rig and one task."
            )
        for stream, places in layout.groups.items():
            if (source := layout.part(stream).source) and (expected := first.layout.part(stream).source):
                require_same_source(source, expected, ())
            for label in layout.channels[places]:
                by_stream[stream].setdefault(canonical(label), label)
    channels = tuple(label for labels in by_stream.values() for label in sorted(labels.values(), key=_by_number))
    streams = tuple(stream for stream, labels in by_stream.items() for _ in labels)
    return first.layout.model_copy(update={"channels": channels, "streams": first.layout.streams and streams})


def _by_number(label: str) -> str:
    """A key that puts E2 before E10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(9), label)


def file_names(playlist: Playlist) -> str:
    return listing(str(each.path) for each in playlist.recordings)
