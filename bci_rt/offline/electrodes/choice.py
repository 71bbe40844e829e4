"""From recordings, which may hold different electrodes, to the chosen ones and what can be learned on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

from bci_rt.errors import BadInput, listing
from bci_rt.learning.checkpoint import save_checkpoint
from bci_rt.loop.learning import first_learner
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.offline.electrodes.evidence import Evidence, gather_evidence
from bci_rt.offline.electrodes.ranking import Ranking, rank, require_count
from bci_rt.offline.electrodes.subsets import (
    file_names,
    group_by_electrodes,
    joined_layout,
    subset_playlist,
    ticks_to_learn,
    with_common_labels,
)
from bci_rt.offline.replay import Progress
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.recordings.recording import Recording
from bci_rt.settings import Settings
from bci_rt.sources.channels import require_known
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
    recordings = with_common_labels(recordings)
    require_known(settings.source.exclude, [label for each in recordings for label in each.channels])
    subsets = group_by_electrodes(recordings)
    if len(subsets) > 1:  # it names the electrodes of one of them
        settings = settings.model_copy(update={"source": settings.source.model_copy(update={"channels": None})})
    playlists = [subset_playlist([recordings[index] for index in subset], settings, wanted) for subset in subsets]
    require_count(joined_layout(playlists), count)
    seen = ticks_to_learn(subsets, playlists, train)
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
        playlist = subset_playlist(list(compress(recordings, holds_all)), settings, wanted, model) if ticks else None
        lacking = [str(each.path) for each, whole in zip(recordings, holds_all, strict=True) if not whole]
        return _Narrowed(model, playlist, ticks, lacking)

    def calibrate(ranking: Ranking, best: int) -> Evidence | None:
        _, playlist, ticks, _ = narrowed(ranking, best)
        return gather_evidence(playlist, settings, ticks, progress, skip_frozen) if playlist else None

    ranking = rank(joined_layout(list(found)), list(found.values())).refined(count, calibrate)
    final = narrowed(ranking, count)
    notes = dict.fromkeys(note for playlist in playlists for note in playlist.notes)
    return Choice(
        final.model,
        final.playlist,
        final.ticks / len(final.playlist) if final.playlist else 0.0,
        [*notes, *_notes_on_evidence(playlists, found), *_notes_on_health(ranking, count), *_notes_on_model(final)],
        ranking.summary(count) | {"subsets": [_row(*each) for each in found.items()]},
    )


def _notes_on_evidence(playlists: Sequence[Playlist], found: dict[Playlist, Evidence]) -> list[str]:
    notes = []
    for playlist in playlists:
        if playlist not in found:
            notes.append(f"{file_names(playlist)}: all is in the scored part, so it did not count. Raise --train.")
        elif (skill := found[playlist].best_skill) < _WEAK_SKILL:
            notes.append(
                f"{file_names(playlist)}: little could be decoded (r {skill:.2f}), so the order of these electrodes is "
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
    if any(source and source.channels for source in (layout.part(stream).source for stream in layout.groups)):
        notes.append(
            "These channels have no labels, and are named by their places, such as ch5. A signal that has only the "
            "chosen ones must label them with these names."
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
