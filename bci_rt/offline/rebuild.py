"""A checkpoint made anew from the recordings of sessions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import load_checkpoint, save_checkpoint
from bci_rt.learning.trainer import Trainer
from bci_rt.model.provenance import Provenance
from bci_rt.offline.replay import recorded_labels, replay
from bci_rt.recordings.event_names import is_bad
from bci_rt.recordings.playlist import Playlist
from bci_rt.recordings.readers import read_recording
from bci_rt.recordings.readers.session_file import SessionFile
from bci_rt.recordings.readers.session_marks import learning_steps, lineage
from bci_rt.recordings.recording import Annotation, Recording
from bci_rt.settings import Settings
from bci_rt.storage.catalogue import Session, provenance_of, require_alike
from bci_rt.storage.model_facts import with_facts
from bci_rt.storage.session import RECORDING, RESUMED, for_recording

Stretches = Sequence[tuple[float, float]]  # from and to, in seconds of a session's signal


def rebuild(
    sessions: Sequence[Session],
    settings: Settings,
    bad: Mapping[Path, Stretches],
    afresh: bool,
    out: Path,
    tell: Callable[[str], None],
    progress: Callable[[str, float, float], None],
) -> dict[str, Any]:
    """Learn all that the sessions had their learning on for, but for what was undone or is marked as bad."""
    for empty in [session for session in sessions if not SessionFile(session.folder / RECORDING).length]:
        tell(f"{empty.folder} holds no signal, and is passed over.")
        sessions = [session for session in sessions if session is not empty]
    if not sessions:
        raise BadInput("There is no signal to learn from. Name a session in which the source was connected.")
    require_alike(sessions)
    first, start = (0, None) if afresh else _starting_point(sessions)
    if any(session.folder in bad for session in sessions[:first]):
        raise BadInput(f"{start} already holds what --bad names. Add --afresh to learn the recordings alone.")
    if start:
        tell(f"Starting from {start}, which holds all that was learned before it. --afresh starts from nothing.")
    recordings = [_marked(read_recording(each.folder), bad.get(each.folder, ())) for each in sessions[first:]]
    settings = for_recording(settings, sessions[first].folder, recordings[0].channels)
    provenance = provenance_of(sessions) or Provenance()
    trainer = Trainer(load_checkpoint(start, settings.model)[0]) if start else None
    if start and trainer and (earlier := with_facts(trainer.learner.model, start).provenance):
        provenance = earlier.followed_by(provenance)
    playlist = Playlist(recordings, settings, recorded_labels(settings), trainer.learner.model if trainer else None)
    for note in playlist.notes:
        tell(note)
    trainer = trainer or Trainer.beginning(playlist.model, settings)
    trainer.learner.model = replace(trainer.learner.model, safety=settings.safety, provenance=provenance)
    replay(
        playlist, settings, 1, [lambda tick, *_: progress("learning", tick.command.seq, len(playlist))], trainer, True
    )
    facts = provenance.model_dump()
    save_checkpoint(out, trainer.learner, **facts)
    left_out = [
        {"session": recording.path.parent.name, "from": round(begin, 1), "to": round(end, 1), "why": text}
        for recording in recordings
        for begin, end, text in sorted(recording.annotations)
        if is_bad(text) and end - begin >= 1
    ]
    return {"checkpoint": str(out), **facts, **trainer.learner.model.summary(), "left_out": left_out}


def _starting_point(sessions: Sequence[Session]) -> tuple[int, Path | None]:
    """Return the first session to learn from, and the checkpoint before it.

    A session that rewound to before its own start has undone part of those before it, and so takes their place.
    """
    for index, session in reversed(list(enumerate(sessions))):
        for step in lineage(learning_steps(SessionFile(session.folder / RECORDING)))[:1]:
            if "start" in step:
                return index, session.folder / step["start"]
    return 0, sessions[0].folder / RESUMED if sessions[0].resumed else None


def _marked(recording: Recording, stretches: Stretches) -> Recording:
    duration = recording.length / recording.rate
    if beyond := [start for start, _ in stretches if start >= duration]:
        raise BadInput(f"--bad begins at {beyond[0]:g} s, but {recording.path} ends at {duration:.0f} s. Correct it.")
    marks = (Annotation(start, min(stop, duration), "bad: given with --bad") for start, stop in stretches)
    return replace(recording, annotations=(*recording.annotations, *marks))
