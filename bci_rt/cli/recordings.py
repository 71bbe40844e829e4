"""The options with which commands open recordings."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bci_rt.cli.options import positive, settings_from
from bci_rt.cli.output import notice
from bci_rt.errors import BadInput

if TYPE_CHECKING:
    from bci_rt.model.model import Model
    from bci_rt.recordings.playlist import Playlist, Wanted
    from bci_rt.recordings.recording import Recording
    from bci_rt.settings import Settings

Paths = Annotated[list[Path], typer.Argument(metavar="PATH...", help="Recordings or session folders, in order.")]
Target = Annotated[list[str] | None, typer.Option(metavar="NAME,...", help="What to decode; see `inspect`.")]
States = Annotated[str | None, typer.Option(metavar="NAME", help="What holds the state at each moment.")]
Idle = Annotated[
    str | None,
    typer.Option(metavar="STATE", help="The resting state, if not idle, rest, T0 or 0; or `between` the events."),
]

Labels = Annotated[list[Path] | None, typer.Option(metavar="FILE", help="Targets or states; one file per recording.")]
Signal = Annotated[str | None, typer.Option(metavar="NAME", help="The variable, or the streams, with the signal.")]
Rate = Annotated[float | None, typer.Option(metavar="HZ", callback=positive, help="Replaces the file's own rate.")]
Time = Annotated[str | None, typer.Option(metavar="NAME", help="The variable or column of times.")]
TimeAxis = Annotated[int | None, typer.Option(metavar="0|1", help="0 if each row is a sample, 1 if each column is.")]
Names = Annotated[str | None, typer.Option(metavar="NAME", help="The variable of channel labels.")]
Decimal = Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark of a table.")]


def with_reader_options(command: Any) -> Callable[..., None]:
    """Give a command the options that say how to read a file. It takes them as `**reader`, for `open_recordings`."""
    options = {"labels": Labels, "signal": Signal, "rate": Rate, "time": Time, "time_axis": TimeAxis}
    options |= {"names": Names, "decimal": Decimal}
    own = [each for each in signature(command).parameters.values() if each.name != "reader"]
    added = [Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=kind) for name, kind in options.items()]
    command.__signature__ = signature(command).replace(parameters=own + added)
    return command


def open_recordings(paths: list[Path], labels: list[Path] | None, **options: Any) -> list["Recording"]:
    from bci_rt.recordings.readers import read_recordings

    return read_recordings(paths, labels or (), **options)


def streams_named(config: Path | None, overrides: list[str] | None) -> tuple[str, ...]:
    """Return the several streams of source.name. What is wrong with the settings is told when they are read in full."""
    from bci_rt.settings import load_settings

    with suppress(BadInput):
        return load_settings(config if config and config.is_file() else None, overrides or ()).source.several
    return ()


def settings_and_labels(
    recordings: list["Recording"],
    config: Path | None,
    overrides: list[str] | None,
    target: list[str] | None,
    states: str | None,
    idle: str | None,
    model: "Model | None" = None,
    choosing: bool = False,
) -> tuple["Settings", "Wanted"]:
    """A session brings its own settings, target and states, unless the user gives others.

    While `choosing` electrodes, the recordings may hold different ones.
    """
    from bci_rt.offline.electrodes.subsets import for_choice
    from bci_rt.offline.replay import recorded_labels
    from bci_rt.recordings.labels import ALL_LABELS
    from bci_rt.recordings.playlist import Wanted
    from bci_rt.storage.session import SETTINGS, for_recording, read_manifest, session_settings

    targets = [name.strip() for names in target or [] for name in names.split(",") if name.strip()]
    wanted = Wanted(targets, states, idle)
    folder = session_of(recordings[0])
    if folder:
        read_manifest(folder)
        if not targets and not states:
            wanted = replace(recorded_labels(settings_from([folder / SETTINGS], None)), idle=idle)
    elif not targets and not states and ALL_LABELS in recordings[0].series:
        wanted = Wanted([ALL_LABELS], None, idle)
    settings = settings_from([config or (folder and folder / SETTINGS)], overrides)
    if folder and choosing:
        settings = for_choice(settings, recordings[0], recordings)
    elif folder:
        settings = for_recording(settings, folder, recordings[0].channels)
    own_safety = model.safety if model else None
    return settings.with_safety(own_safety or (session_settings(folder).safety if folder else None)), wanted


def open_playlist(
    recordings: list["Recording"], settings: "Settings", wanted: "Wanted", model: "Model | None" = None
) -> "Playlist":
    from bci_rt.recordings.playlist import Playlist

    playlist = Playlist(recordings, settings, wanted, model)
    for note in playlist.notes:
        notice(note)
    return playlist


def session_of(recording: "Recording") -> Path | None:
    from bci_rt.storage.session import RECORDING, is_session

    folder = recording.path.parent
    return folder if recording.path.name == RECORDING and is_session(folder) else None
