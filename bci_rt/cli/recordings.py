"""The options with which commands open recordings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bci_rt.cli.options import settings_from
from bci_rt.cli.output import notice

if TYPE_CHECKING:
    from bci_rt.settings import Settings
    from bci_rt.sources.playlist import Playlist

Paths = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Recordings or session folders, in order.")
]
Target = Annotated[list[str] | None, typer.Option(metavar="NAME,...", help="What to decode; see `inspect`.")]
States = Annotated[str | None, typer.Option(metavar="NAME", help="What holds the state at each moment.")]
Idle = Annotated[
    str | None, typer.Option(metavar="STATE", help="The resting state, if not idle, rest, T0 or 0.")
]


def open_playlist(
    paths: list[Path],
    config: Path | None,
    overrides: list[str] | None,
    target: list[str] | None,
    states: str | None,
    idle: str | None,
    model: Path | None = None,
) -> tuple["Settings", "Playlist"]:
    """A session brings its own settings, target and states, unless the user gives others."""
    from bci_rt.decoding.model import Model
    from bci_rt.service.session import SETTINGS, is_session
    from bci_rt.sources.playlist import Playlist, Wanted
    from bci_rt.sources.readers import read_recording

    targets = [name.strip() for names in target or [] for name in names.split(",") if name.strip()]
    if is_session(paths[0]):
        own = settings_from([paths[0] / SETTINGS], None)
        config = config or paths[0] / SETTINGS
        if not targets and not states:
            targets, states = ["target"], "state" if own.task.gated else None
    settings = settings_from([config], overrides)
    recordings = [read_recording(path) for path in paths]
    playlist = Playlist(
        recordings, settings, Wanted(targets, states, idle), Model.load(model) if model else None
    )
    for note in playlist.notes:
        notice(note)
    return settings, playlist
