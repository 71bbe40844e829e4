"""The options that several commands share."""

import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bci_rt.cli.output import notice
from bci_rt.errors import BadInput

if TYPE_CHECKING:
    from bci_rt.settings import Settings

ConfigArgument = Annotated[Path | None, typer.Argument(metavar="[CONFIG]", help="A settings file (TOML).")]
Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="A settings file (TOML).")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change one setting.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on stdout.")]


def _an_id(text: str | None) -> str | None:
    """An id is text, whatever it looks like. The spaces around it, and how its accents are coded, do not count."""
    if text is not None and not (text.strip() and text.isprintable() and len(text) <= 200):
        raise typer.BadParameter("it must be one line of 1 to 200 letters, such as P01.")
    return text and unicodedata.normalize("NFC", text.strip())


Participant = Annotated[str | None, typer.Option(metavar="ID", callback=_an_id, help="Whose calibration it is.")]


def settings_from(
    files: Iterable[Path | None], overrides: list[str] | None, defaults: Iterable[str] = ()
) -> "Settings":
    from bci_rt.settings.loading import load_settings, notes_on_file

    given = list(dict.fromkeys(file for file in files if file is not None))
    if len(given) > 1:
        raise BadInput(f"Two settings files were given, {given[0]} and {given[1]}. Give one.")
    for note in notes_on_file(given[0]) if given and given[0].is_file() else ():  # a pipe can be read only once
        notice(note)
    return load_settings(given[0] if given else None, overrides or (), defaults)


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < float("inf"):
        raise typer.BadParameter("it must be a number above 0.")
    return value
