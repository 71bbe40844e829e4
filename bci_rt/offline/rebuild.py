"""A checkpoint made anew from the recordings of sessions."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.loop.core import Core
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.offline.electrodes.choice import Choice, choose_electrodes
from bci_rt.offline.electrodes.subsets import for_choice
from bci_rt.offline.replay import Progress, offline_core, play, recorded_labels, require_updates
from bci_rt.recordings.event_names import is_bad
from bci_rt.recordings.playlist import Playlist
from bci_rt.recordings.readers.session import recording_of
from bci_rt.recordings.readers.session_file import SessionFile
from bci_rt.recordings.readers.session_marks import learning_steps, lineage
from bci_rt.recordings.recording import Annotation, Recording
from bci_rt.settings import Settings
from bci_rt.storage.catalogue import Session, provenance_of, require_alike
from bci_rt.storage.session import RECORDING, RESUMED, for_recording, stored_model

Stretches = Sequence[tuple[float, float]]  # from and to, in seconds of a session's signal


def rebuild(
    sessions: Sequence[Session],
    settings: Settings,
    bad: Mapping[Path, Stretches],
    afresh: bool,
    out: Path,
    tell: Callable[[str], None],
    progress: Progress,
    electrodes: int | None = None,
) -> dict[str, Any]:
    """Learn all that the sessions had their learning on for, but for what was undone or is marked as bad.

    With `electrodes`, choose that many first. No earlier checkpoint fits them, so the learning begins afresh.
    """
    files = {session.folder: SessionFile(session.folder / RECORDING) for session in sessions}
    for folder in [folder for folder, file in files.items() if not file.length]:
        tell(f"{folder} holds no signal, and is passed over.")
    sessions = [session for session in sessions if files[session.folder].length]
    if not sessions:
        raise BadInput("There is no signal to learn from. Name a session in which the source was connected.")
    require_alike(sessions)
    first, start = (0, None) if afresh else _starting_point(sessions, files)
    if electrodes and start:
        tell(f"What {start} had learned cannot be carried over to fewer electrodes. Only these recordings count.")
        first, start = 0, None
    if any(session.folder in bad for session in sessions[:first]):
        raise BadInput(f"{start} already holds what --bad names. Add --afresh to learn the recordings alone.")
    if start:
        tell(f"Starting from {start}, which holds all that was learned before it. --afresh starts from nothing.")
    folders = [session.folder for session in sessions[first:]]
    recordings = [_marked(recording_of(files[each], each / RECORDING), bad.get(each, ())) for each in folders]
    provenance, choice = provenance_of(sessions), None
    if electrodes:
        settings = for_choice(settings, recordings[-1], recordings)
        wanted = recorded_labels(settings)
        choice = choose_electrodes(recordings, settings, wanted, electrodes, 1, progress, skip_frozen=True)
        playlist, notes = choice.playlist, choice.notes
    else:
        settings = for_recording(settings, sessions[first].folder, recordings[0].channels)
        model = None
        if start:
            model, learning = checkpoint_model(start, settings.model)
            settings = settings.model_copy(update={"model": learning})
        elif not afresh and (given := _given_model(sessions, recordings[0].switches[-1].given, settings)):
            model = Model.untrained(given.layout, given.limbs, given.gated)
        playlist = Playlist(recordings, settings, recorded_labels(settings), model)
        notes = playlist.notes
    for note in notes:
        tell(note)
    if choice and choice.playlist is None:
        choice.save_empty_checkpoint(out, settings, provenance)
        tell(f"{out} has learned nothing yet. It begins a calibration on these electrodes.")
        return _result(out, choice.model, provenance, recordings, choice)
    assert playlist is not None
    core = offline_core(playlist, settings, provenance, start, None if afresh or choice else sessions[first].folder)
    _learn(core, playlist, [] if afresh else sessions, tell, progress)
    core.save_checkpoint(out)
    learner = core.learning.learner
    return _result(out, learner.fallback_model or learner.model, core.learning.provenance, recordings, choice)


def _result(
    out: Path, model: Model, provenance: Provenance | None, recordings: Sequence[Recording], choice: Choice | None
) -> dict[str, Any]:
    left_out = [
        {"session": recording.path.parent.name, "from": round(begin, 1), "to": round(end, 1), "why": text}
        for recording in recordings
        for begin, end, text in sorted(recording.annotations)
        if is_bad(text) and end - begin >= 1
    ]
    return {
        "checkpoint": str(out),
        **(provenance or Provenance()).model_dump(),
        **model.summary(),
        "left_out": left_out,
        "channels": list(model.layout.channels),
        "electrodes": choice.summary if choice else None,
    }


def _learn(
    core: Core, playlist: Playlist, sessions: Sequence[Session], tell: Callable[[str], None], progress: Progress
) -> None:
    """A model that the operator chose in one of the `sessions` stays in use until the learner's is about as good."""
    last_given, band_scale = "", core.decoding.pipeline.band_scale
    for number, recorded in enumerate(playlist):
        progress("learning", number, len(playlist))
        if recorded.given != last_given:
            last_given, given = recorded.given, _given_model(sessions, recorded.given, core.settings)
            if given and given.limbs == core.model.limbs and not given.layout.differences(core.model.layout):
                core.decoding.adopt(given.to_bytes())
        before = band_scale.state
        # After a baseline, the scale follows the rests only while learning is off.
        tick = play(core, recorded, adapting=not (recorded.frozen and band_scale.taken))
        if band_scale.state == "refused" and before != "refused":
            tell(f"A session's baseline was refused, and what follows is learned without it: {band_scale.reason}.")
        core.learn([] if recorded.frozen else tick.observations, flush=number + 1 == len(playlist))
    require_updates(core.learner_status)
    if not core.learning.learner.model.version:
        raise BadInput("Nothing was learned in these sessions. Name one that had learning on, and feedback.")


def _given_model(sessions: Sequence[Session], name: str, settings: Settings) -> Model | None:
    """Return the trained model with this digest, unless the settings ask for other features than it has."""
    for session in sessions:
        if content := stored_model(session.folder, name):
            with suppress(BadInput):
                model = Model.from_bytes(content)
                model.layout.require_features(settings.features)
                return model if model.version else None
    return None


def _starting_point(sessions: Sequence[Session], files: Mapping[Path, SessionFile]) -> tuple[int, Path | None]:
    """Return the first session to learn from, and the checkpoint before it.

    A session that rewound to before its own start has undone part of those before it, and so takes their place.
    """
    for index, session in reversed(list(enumerate(sessions))):
        for step in lineage(learning_steps(files[session.folder]))[:1]:
            if "start" in step:
                return index, session.folder / step["start"]
    return 0, sessions[0].folder / RESUMED if sessions[0].resumed else None


def _marked(recording: Recording, stretches: Stretches) -> Recording:
    duration = recording.length / recording.rate
    if beyond := [start for start, _ in stretches if start >= duration]:
        raise BadInput(f"--bad begins at {beyond[0]:g} s, but {recording.path} ends at {duration:.0f} s. Correct it.")
    marks = (Annotation(start, min(stop, duration), "bad: given with --bad") for start, stop in stretches)
    return replace(recording, annotations=(*recording.annotations, *marks))
