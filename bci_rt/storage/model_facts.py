"""What a model or checkpoint brings with it: its limits, participant, origin and date.

Every command that takes one of those files reads it through `with_facts`.
"""

from dataclasses import replace
from pathlib import Path

from bci_rt.model.archive import peek
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.storage.catalogue import Session
from bci_rt.storage.session import is_session, read_manifest, session_settings

_FIRST_WITH_PROVENANCE = 4  # the session format from which on the models that it learns say it themselves


def with_facts(model: Model, path: Path) -> Model:
    """Complete a model from an older file, with the checkpoint's notes and the session that the file lies in."""
    folder = next(filter(is_session, path.resolve().parents[:2]), None)
    if folder and not model.safety:
        model = model.under(session_settings(folder).safety)
    if model.provenance:
        return model
    facts = {}
    if folder and read_manifest(folder)["format_version"] < _FIRST_WITH_PROVENANCE:
        facts = Session.at(folder).provenance.model_dump()
    notes = peek(path).get("notes", {})
    facts |= {name: notes[name] for name in Provenance.model_fields if notes.get(name)}
    return replace(model, provenance=Provenance(**facts)) if facts else model


def load_model(path: Path) -> Model:
    return with_facts(Model.load(path), path)
