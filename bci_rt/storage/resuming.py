"""Which calibration or model a run begins with."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from bci_rt.errors import BadInput, listing
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.model.archive import peek
from bci_rt.model.provenance import Provenance
from bci_rt.storage.catalogue import Session, list_sessions
from bci_rt.storage.model_facts import with_facts
from bci_rt.storage.session import HISTORY, is_session

_PROPER_SECONDS = 60  # a new calibration of this length is no aborted start


class Calibration(NamedTuple):
    checkpoint: Path
    participant: str | None
    origin: str | None
    description: str


def calibration_at(path: Path, participant: str | None) -> Calibration:
    """Return that of a session or a checkpoint file, unless it is of another participant than the one named."""
    if is_session(path):
        found = _of_session(Session.at(path))
    elif not path.is_file():
        raise BadInput(f"There is no checkpoint to resume in {path}. Check the path, or start without it.")
    else:
        found = _of_file(path)
    if participant is not None and found.participant not in (participant, None):
        raise BadInput(f"{path} is a calibration of {found.participant}, not of {participant}. Choose another.")
    return found._replace(participant=found.participant or participant)


def last_calibration(
    root: Path, participant: str | None, probe: Callable[[], str] | None, tell: Callable[[str], None]
) -> Calibration:
    """Return the participant's last proper calibration of the run's origin, and tell which were passed over.

    `probe` asks the source for that origin, which is slow. Without it, the source is the simulator.
    """
    everyones, problems = list_sessions(root)
    own = [session for session in everyones if session.participant == participant]
    wanted = "simulated" if probe is None else probe() if own else "live"
    for problem in problems:
        tell(problem)
    for session, objection in _judged([session for session in own if session.origin == wanted]):
        if objection is None:
            return _of_session(session)
        tell(f"Passed over {session.folder.name}: {objection}.")
    if others := sorted({session.origin for session in own} - {wanted}):
        remedy = f"There are {listing(others)} ones: start such a source first, or name one with --resume-from"
    elif not own and (names := sorted({session.participant or "no participant" for session in everyones})):
        remedy = f"The sessions there are of {listing(names)}; check --participant"
    else:
        remedy = "Name a session with --resume-from, or start without --resume"
    whose = f" of {participant}" if participant else ""
    raise BadInput(f"There is no checkpoint to resume in {root}: it has no {wanted} calibration{whose}. {remedy}.")


def forget_old_histories(folder: Path) -> None:
    """Delete the histories of a session's participant that no `--resume` would bring back. The recordings stay."""
    if not any(path.parent != folder for path in folder.parent.glob(f"*/{HISTORY}")):
        return
    participant = Session.at(folder).participant
    own = [session for session in list_sessions(folder.parent)[0] if session.participant == participant]
    for origin in {session.origin for session in own}:
        alike = [session for session in own if session.origin == origin]
        try:
            last = next((session for session, objection in _judged(alike) if objection is None), None)
        except BadInput:  # with a damaged checkpoint, nothing is deleted
            continue
        for session in alike:
            if session is not last and not _running(session):
                shutil.rmtree(session.folder / HISTORY, ignore_errors=True)


def _running(session: Session) -> bool:
    """Return whether its daemon still runs. A process that began later has only been given the same pid."""
    try:
        return bool(session.pid) and psutil.Process(session.pid).create_time() <= session.started.timestamp()
    except psutil.Error:
        return False


def _judged(sessions: Sequence[Session]) -> Iterator[tuple[Session, str | None]]:
    """Yield the sessions from the newest back, each with why it is no proper calibration."""
    for index, session in reversed(list(enumerate(sessions))):
        try:
            objection = _objection(session, sessions[:index])
        except BadInput as error:
            raise BadInput(f"{error} `bci-rt rebuild` makes a checkpoint from the session's recording.") from None
        yield session, objection


def _objection(session: Session, earlier: Sequence[Session]) -> str | None:
    learned, began_with = session.learned, session.began_with
    if session.rewound or session.imported:  # the operator chose this over what came before
        return None
    if not learned.version or (session.resumed and learned.version == began_with.version):
        return "nothing was learned in it"
    if session.resumed:
        return None
    if began_with.version and learned.seconds < max(_PROPER_SECONDS, began_with.seconds / 2):
        return f"it used a given model, and learned only {learned.seconds:g} s of its own"
    if learned.seconds < _PROPER_SECONDS and any(each.learned.seconds > 2 * learned.seconds for each in earlier[::-1]):
        return f"it began afresh, and ended after {learned.seconds:g} s of learning"
    return None


def _of_file(path: Path) -> Calibration:
    if "notes" not in peek(path):
        raise BadInput(f"{path} is a bci-rt model, not a bci-rt checkpoint. Give it with --model.")
    model = with_facts(checkpoint_model(path, None)[0], path)
    facts = model.provenance or Provenance()
    description = ", ".join(filter(None, [f"{model.seconds:.1f} s learned", str(facts)]))
    return Calibration(path, facts.participant, facts.origin, f"{path}: {description}")


def _of_session(session: Session) -> Calibration:
    if not (checkpoint := session.checkpoint):
        raise BadInput(
            f"There is no checkpoint to resume in {session.folder}. `bci-rt rebuild` makes one from its recording."
        )
    facts = [
        f"{session.started:%Y-%m-%d %H:%M}",
        f"participant {session.participant}" if session.participant else None,
        f"source {session.source or 'unknown'} ({session.origin})",
        f"{session.learned.seconds:g} s learned",
    ]
    description = f"{checkpoint}: {', '.join(filter(None, facts))}"
    return Calibration(checkpoint, session.participant, session.origin, description)
