"""Opening a recording. Each format has a module, which is imported when it is needed."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.recordings.event_names import is_cue, is_join
from bci_rt.recordings.readers.common import extended, retimed_annotations, retimed_series
from bci_rt.recordings.readers.header_rate import usable_rate
from bci_rt.recordings.readers.locating import common_name, locate
from bci_rt.recordings.readers.options import Options, TimesNotFound
from bci_rt.recordings.readers.second_file import labelled_by, preferring_added
from bci_rt.recordings.recording import Recording

if TYPE_CHECKING:
    from mne.io import BaseRaw


def read_recording(path: "str | Path | BaseRaw", labels: str | Path | None = None, **options: Any) -> Recording:
    """Open a file, a folder or an MNE `Raw`. Where the format allows, samples stay on the disk until asked for.

    `labels` is a second file, of any format, with targets or states. `options` settle a file that is ambiguous:
    `signal`, `rate`, `time`, `time_axis`, `names`, `decimal` and `streams`, as in docs/recordings.md.
    """
    from bci_rt.recordings.readers.tables.bids import with_sidecars

    chosen = Options(**options)
    if isinstance(path, str | PathLike):
        file, module = locate(Path(path))
        with _explained(file):
            recording = with_sidecars(_at_rate(_read(file, module, chosen, labels is not None), chosen))
    else:
        from bci_rt.recordings.readers.mne_raw import from_raw

        recording = _at_rate(from_raw(path), chosen)
        file = recording.path
    if labels is not None:
        recording = preferring_added(recording, _with_labels(recording, Path(labels), chosen))
    recording = _with_joins(recording)
    explained = _explained(file)  # as a decorator, for damage that shows only when samples are read
    return replace(
        recording,
        read=explained(recording.read),
        columns={name: explained(read) for name, read in recording.columns.items()},
        series={name: explained(load) for name, load in recording.series.items()},
    )


def read_recordings(paths: Sequence[Path], labels: Sequence[Path] = (), **options: Any) -> list[Recording]:
    """Open each recording once, however many of its files are named. To repeat one, give the same path twice."""
    first_named: dict[Path, Path] = {}
    kept = [path for path in paths if first_named.setdefault(common_name(path), path) == path]
    if labels and len(labels) != len(kept):
        raise BadInput(f"There are {len(kept)} recordings and {len(labels)} --labels. Give one for each, in order.")
    recordings = [read_recording(path, table, **options) for path, table in zip_longest(kept, labels)]
    if others := [path.name for path in paths if path not in kept]:
        note = f"Not read again, since each belongs to a recording named before it: {listing(others)}."
        recordings[0] = extended(recordings[0], notes=[note])
    return recordings


def _read(file: Path, module: str, options: Options, labelled: bool) -> Recording:
    read = import_module(f"{__name__}.{module}").read
    try:
        return read(file, options)
    except TimesNotFound:
        if not labelled:
            raise
    return read(file, replace(options, time=None))  # --time is meant for the file of labels


def _with_joins(recording: Recording) -> Recording:
    """Events that say where recordings were joined are breaks, in whatever format they come."""

    def time_of(sample: int) -> float:
        return float(recording.times(np.array(sample)))

    joins = [mark.start - 0.5 / recording.rate for mark in recording.annotations if is_join(mark.text)]
    samples = [bisect_left(range(recording.length), at, key=time_of) for at in joins]
    breaks = {*recording.breaks, *samples} - {0, recording.length}
    cues = tuple(mark for mark in recording.annotations if is_cue(mark.text))
    return replace(recording, breaks=tuple(sorted(breaks)), annotations=cues)


def _at_rate(recording: Recording, options: Options) -> Recording:
    """Apply --rate. Events and series that were timed by the file's own rate stay at the same samples."""
    rate, notes = usable_rate(recording.path, recording.rate, options)
    if recording.stamps is not None and options.rate:
        recording = replace(recording, stamps=_in_seconds(recording.stamps, rate))
    if rate == recording.rate:
        return recording
    stretch = recording.rate / rate if recording.stamps is None else 1.0
    return replace(
        recording,
        rate=rate,
        series=retimed_series(recording.series, lambda time: stretch * time),
        annotations=retimed_annotations(recording.annotations, lambda time: stretch * time),
        notes=(*recording.notes, *notes),
    )


def _in_seconds(stamps: Array, rate: float) -> Array:
    """Rescale stamps whose step is over 10 times, or under a tenth of, the period. They are in another unit."""
    step = float(np.median(np.diff(stamps))) * rate if len(stamps) > 1 else 1.0
    return stamps / step if step > 0 and not 0.1 < step < 10 else stamps


def _with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    """A format's module may have `with_labels` of its own. Any other file is read as a second recording."""
    file, name = locate(path) if path.suffix or path.is_dir() else (path, "tables.table")
    module = import_module(f"{__name__}.{name}")
    with _explained(file):
        if hasattr(module, "with_labels"):
            return module.with_labels(recording, file, options)
        return labelled_by(recording, module.read(file, Options()))


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """A damaged file can make a library raise nearly anything. The user gets one message."""
    try:
        yield
    except BadInput:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        cause = f"{error.strerror}: {error.filename}" if error.filename else error
        raise BadInput(
            f"Cannot read {path} ({cause}). Check the path, and keep its companion files beside it."
        ) from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise BadInput(f"{path} is damaged, or not what its name says ({cause}). Use another copy.") from None
