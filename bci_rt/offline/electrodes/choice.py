"""From recordings, which may hold different electrodes, to the chosen ones and what can be learned on them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.learning.checkpoint import save_checkpoint
from bci_rt.loop.learning import first_learner
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.offline.electrodes.evidence import Evidence, gather_evidence
from bci_rt.offline.electrodes.ranking import Ranking, rank, require_count
from bci_rt.offline.replay import Progress
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.recordings.recording import Recording
from bci_rt.settings import Settings
from bci_rt.sources.channels import by_place, require_known
from bci_rt.sources.identity import require_same_source
from bci_rt.sources.streams import labelled_alike
from bci_rt.storage.session import for_recording, session_settings
from bci_rt.text import canonical

_WEAK_SKILL = 0.2
_UNRELIABLE = 0.9  # an electrode that is healthy for a smaller share of the time is pointed out


@dataclass(frozen=True)
class Choice:
    model: Model  # untrained, on the chosen electrodes
    playlist: Playlist | None  # the recordings that hold them all; None if none of those is there to learn from
    train: float  # the share of that playlist which the choice has seen
    notes: list[str]
    summary: dict[str, Any]  # plain values

    def save_empty_checkpoint(self, path: Path, settings: Settings, provenance: Provenance | None) -> None:
        """Write a calibration that has learned nothing, for a session to begin on the chosen electrodes."""
        learner = first_learner(None, self.model, settings)
        save_checkpoint(path, learner, **(provenance or Provenance()).model_dump())


class _Narrowed(NamedTuple):
    """What there is to learn from for some of the electrodes."""

    model: Model
    playlist: Playlist | None
    ticks: int  # of the playlist, before the scored part
    lacking: list[str]  # the recordings that miss some of them


def choose_electrodes(
    recordings: Sequence[Recording],
    settings: Settings,
    wanted: Wanted,
    count: int,
    train: float,
    progress: Progress,
    skip_frozen: bool = False,
) -> Choice:
    """Choose `count` electrodes of each stream, on the first share `train` of the recordings alone."""
    alike = labelled_alike([each.details for each in recordings])
    recordings = [replace(each, details=tuple(details)) for each, details in zip(recordings, alike, strict=True)]
    require_known(settings.source.exclude, [label for each in recordings for label in each.channels])
    subsets = _subsets(recordings)
    if len(subsets) > 1:  # it names the electrodes of one of them
        settings = settings.model_copy(update={"source": settings.source.model_copy(update={"channels": None})})
    playlists = [_playlist([recordings[index] for index in subset], settings, wanted) for subset in subsets]
    require_count(_joined(playlists), count)
    seen = _ticks_to_learn(subsets, playlists, train)
    found = {
        playlist: gather_evidence(playlist, settings, int(seen[subset].sum()), progress, skip_frozen)
        for subset, playlist in zip(subsets, playlists, strict=True)
        if seen[subset].any()
    }
    if not found:
        raise BadInput("--electrodes needs signal to choose on. Raise --train.")

    def narrowed(ranking: Ranking, best: int) -> _Narrowed:
        model = ranking.untrained(best, playlists[0].model, settings.features)
        needed = set(map(canonical, model.layout.channels))
        holds_all = [needed.issubset(map(canonical, each.channels)) for each in recordings]
        ticks = int(seen[holds_all].sum())
        playlist = _playlist(list(compress(recordings, holds_all)), settings, wanted, model) if ticks else None
        lacking = [str(each.path) for each, whole in zip(recordings, holds_all, strict=True) if not whole]
        return _Narrowed(model, playlist, ticks, lacking)

    def calibrate(ranking: Ranking, best: int) -> Evidence | None:
        _, playlist, ticks, _ = narrowed(ranking, best)
        return gather_evidence(playlist, settings, ticks, progress, skip_frozen) if playlist else None

    ranking = rank(_joined(list(found)), list(found.values())).refined(count, calibrate)
    final = narrowed(ranking, count)
    notes = dict.fromkeys(note for playlist in playlists for note in playlist.notes)
    return Choice(
        final.model,
        final.playlist,
        final.ticks / len(final.playlist) if final.playlist else 0.0,
        [*notes, *_notes_on_evidence(playlists, found), *_notes_on_health(ranking, count), *_notes_on_model(final)],
        ranking.summary(count) | {"subsets": [_row(*each) for each in found.items()]},
    )


def are_partial(recordings: Sequence[Recording]) -> bool:
    """Whether none of the recordings holds all the electrodes of the others."""
    held = [_electrodes(recording) for recording in recordings]
    return frozenset().union(*held) not in held


def for_choice(settings: Settings, session: Recording, recordings: Sequence[Recording]) -> Settings:
    """Fit the settings of one `session` to all recordings. Its own exclusions may only say which half it recorded."""
    folder = session.path.parent
    only_its_half = are_partial(recordings) and settings.source.exclude == session_settings(folder).source.exclude
    holding = [session] if only_its_half else recordings
    return for_recording(settings, folder, [label for each in holding for label in each.channels])


def _electrodes(recording: Recording) -> frozenset[str]:
    return frozenset(canonical(channel.label) for channel in recording.details if channel.neural)


def _subsets(recordings: Sequence[Recording]) -> list[list[int]]:
    """Return the numbers of the recordings, grouped by the electrodes that they hold."""
    groups = defaultdict(list)
    for index, recording in enumerate(recordings):
        groups[_electrodes(recording)].append(index)
    return list(groups.values())


def _ticks_to_learn(subsets: Sequence[list[int]], playlists: Sequence[Playlist], train: float) -> Array:
    """Return how many ticks of each recording lie in the first share `train` of them all."""
    ticks = np.zeros(sum(map(len, subsets)), int)
    for subset, playlist in zip(subsets, playlists, strict=True):
        ticks[subset] = playlist.ticks_per_file
    return np.diff(np.minimum(ticks.cumsum(), round(train * ticks.sum())), prepend=0)


def _playlist(recordings: list[Recording], settings: Settings, wanted: Wanted, model: Model | None = None) -> Playlist:
    """`source.exclude` may name electrodes that only other recordings have."""
    present = {canonical(label) for each in recordings for label in (*each.channels, *by_place(each.channels))}
    exclude = tuple(name for name in settings.source.exclude if canonical(name) in present)
    source = settings.source.model_copy(update={"exclude": exclude})
    return Playlist(recordings, settings.model_copy(update={"source": source}), wanted, model)


def _joined(playlists: Sequence[Playlist]) -> Layout:
    """Return a layout with the electrodes of all, which must be of one rig and one task."""
    first = playlists[0].model
    if len(playlists) == 1:
        return first.layout
    by_stream: dict[str, dict[str, str]] = defaultdict(dict)  # labels, by their canonical form
    for playlist in playlists:
        model, layout = playlist.model, playlist.model.layout
        alike = {
            "rates": abs(layout.rate / first.layout.rate - 1) <= 0.002,
            "streams": layout.groups.keys() == first.layout.groups.keys(),
            "limbs or states": (model.limbs, model.gated) == (first.limbs, first.gated),
        }
        if differences := [what for what, same in alike.items() if not same]:
            raise BadInput(
                f"{_names(playlists[0])} and {_names(playlist)} have different {' and '.join(differences)}, so their "
                "electrodes cannot be compared. Give recordings of one rig and one task."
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


def _names(playlist: Playlist) -> str:
    return listing(str(each.path) for each in playlist.recordings)


def _notes_on_evidence(playlists: Sequence[Playlist], found: dict[Playlist, Evidence]) -> list[str]:
    notes = []
    for playlist in playlists:
        if playlist not in found:
            notes.append(f"{_names(playlist)}: all is in the scored part, so it did not count. Raise --train.")
        elif (skill := found[playlist].best_skill) < _WEAK_SKILL:
            notes.append(
                f"{_names(playlist)}: little could be decoded (r {skill:.2f}), so the order of these electrodes is "
                "close to chance. A longer calibration may show more."
            )
    return notes


def _notes_on_health(ranking: Ranking, count: int) -> list[str]:
    chosen, left = list[str](), list[str]()
    for label, place, healthy in zip(ranking.layout.channels, ranking.ranks, ranking.healthy, strict=True):
        if healthy < _UNRELIABLE:
            (chosen if place < count else left).append(f"{label} ({1 - healthy:.0%})")
    notes = []
    if left:
        notes.append(f"Not chosen, and bad for this share of the time: {listing(left)}.")
    if chosen:
        notes.append(f"Chosen, though bad for this share of the time: {listing(chosen)}. source.exclude rules one out.")
    return notes


def _notes_on_model(final: _Narrowed) -> list[str]:
    layout, notes = final.model.layout, []
    if layout.source and layout.source.channels:
        notes.append(
            f"These channels have no labels, and are named by their place among {layout.source.channels}. A signal "
            f"that has only the chosen ones must label them with these names, such as {layout.channels[-1]}."
        )
    if final.playlist is None:
        notes.append(
            "No recording to learn from holds all the chosen electrodes, so their common average is unknown, and no "
            "model is learned. Calibrate in a session that records these."
        )
    elif final.lacking:
        notes.append(
            f"Neither learned nor scored, since chosen electrodes are missing there: {listing(final.lacking)}."
        )
    return notes


def _row(playlist: Playlist, evidence: Evidence) -> dict[str, Any]:
    return {
        "recordings": [str(each.path) for each in playlist.recordings],
        "electrodes": len(evidence.model.layout.channels),
        "seconds_learned": round(evidence.model.seconds, 1),
        "correlation": round(evidence.best_skill, 3),
    }
