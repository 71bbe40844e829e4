"""Labels from a second recording."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.recordings.event_names import is_bad, is_cue
from bci_rt.recordings.labels import ALL_LABELS
from bci_rt.recordings.readers.common import Loaders, extended, retimed_annotations, retimed_series
from bci_rt.recordings.recording import Annotation, Read, Recording, Series


def labelled_by(recording: Recording, other: Recording, delay: float | None = None) -> Recording:
    """Add all that `other` holds as series. `delay` is how much later it began, if the headers say so."""
    start, end = other.span
    shift = 0.0
    notes = []
    if delay is not None or recording.stamps is None or other.stamps is None:
        begins, note = _placed(recording, other.path, end - start, delay)
        shift = begins - start
        notes.append(note)

    def sampled(read: Read, columns: slice = slice(None), labels: Sequence[str] = ()) -> Series:
        blocks = [block.reshape(len(block), -1)[:, columns] for _, block in other.blocks(read)]
        series = Series.of(other.times(np.arange(other.length)) + shift, np.concatenate(blocks))
        return replace(series, labels=tuple(labels))

    series: Loaders = {ALL_LABELS: partial(sampled, other.read, labels=other.channels)}
    series |= {name: partial(sampled, other.read, slice(n, n + 1)) for n, name in enumerate(other.channels)}
    series |= {name: partial(sampled, read) for name, read in other.columns.items()}
    series |= retimed_series(other.series, lambda time: time + shift)
    return extended(recording, series, retimed_annotations(other.annotations, lambda time: time + shift), notes)


def annotated_by(recording: Recording, marks: list[Annotation], path: Path, delay: float | None = None) -> Recording:
    """Add annotations that count from the start of their own file."""
    begins, note = _placed(recording, path, max((mark.stop for mark in marks), default=0.0), delay)
    return extended(recording, marks=retimed_annotations(marks, lambda time: begins + time), notes=[note])


def _placed(recording: Recording, path: Path, seconds: float, delay: float | None) -> tuple[float, str]:
    """Return when a second file that lasts for `seconds` begins on the recording's clock, and a note that says so."""
    first, last = recording.span
    together = f"{path.name} is taken to begin with the first sample."
    if not delay:
        return first, together
    when = f"{path.name} begins {abs(delay):.10g} s {'after' if delay > 0 else 'before'} the first sample"
    if -seconds < delay < last - first:
        return first + delay, f"By the times in the two headers, {when}, and is placed there."
    return first, f"By their headers the files do not overlap: {when}. Check that they belong together. {together}"


def preferring_added(first: Recording, both: Recording) -> Recording:
    """Let the labels that a second file added replace those of the first by the same name, and its cues too."""
    given = {name for name, load in both.series.items() if load is not first.series.get(name)}
    columns = {name: read for name, read in both.columns.items() if read is not first.columns.get(name)}
    added = both.annotations[len(first.annotations) :]
    annotations = both.annotations
    if any(is_cue(mark.text) and not is_bad(mark.text) for mark in added):
        annotations = (*(mark for mark in first.annotations if is_bad(mark.text) or not is_cue(mark.text)), *added)
    kept = {name: read for name, read in first.columns.items() if name not in given}
    return replace(both, columns=kept | columns, annotations=annotations, given=frozenset({*given, *columns}))
