"""Labels from a second recording."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.sources.event_names import is_bad, is_cue
from bci_rt.sources.labels import ALL_LABELS
from bci_rt.sources.recording import Annotation, Read, Recording, Series

_TOGETHER = "{} is taken to begin with the first sample."


def labelled_by(recording: Recording, other: Recording) -> Recording:
    """Add all that `other` holds as series. Unless both have timestamps, their first samples are taken to coincide."""
    stamped = recording.stamps is not None and other.stamps is not None
    first = np.zeros(1, int)
    shift = 0.0 if stamped else float(recording.times(first)[0] - other.times(first)[0])

    def sampled(read: Read, columns: slice = slice(None)) -> Series:
        blocks = [block.reshape(len(block), -1)[:, columns] for _, block in other.blocks(read)]
        return Series.of(other.times(np.arange(other.length)) + shift, np.concatenate(blocks))

    def shifted(load: Callable[[], Series]) -> Series:
        series = load()
        return replace(series, times=series.times + shift)

    series: dict[str, Callable[[], Series]] = {ALL_LABELS: partial(sampled, other.read)}
    series |= {name: partial(sampled, other.read, slice(n, n + 1)) for n, name in enumerate(other.channels)}
    series |= {name: partial(sampled, read) for name, read in other.columns.items()}
    series |= {name: partial(shifted, load) for name, load in other.series.items()}
    marks = (mark._replace(start=mark.start + shift, stop=mark.stop + shift) for mark in other.annotations)
    notes = (*recording.notes, *([] if stamped else [_TOGETHER.format(other.path.name)]))
    return replace(
        recording, series=recording.series | series, annotations=(*recording.annotations, *marks), notes=notes
    )


def annotated_by(recording: Recording, annotations: Iterable[Annotation], path: Path) -> Recording:
    """Add annotations that count from the first sample."""
    first = float(recording.times(np.zeros(1, int))[0])
    marks = (Annotation(first + start, first + stop, text) for start, stop, text in annotations)
    notes = (*recording.notes, _TOGETHER.format(path.name))
    return replace(recording, annotations=(*recording.annotations, *marks), notes=notes)


def giving_way(first: Recording, both: Recording) -> Recording:
    """Let all that a second file has added to a recording take the place of what the first has by that name."""
    given = {name for name, load in both.series.items() if load is not first.series.get(name)}
    columns = {name: read for name, read in both.columns.items() if read is not first.columns.get(name)}
    added = both.annotations[len(first.annotations) :]
    annotations = both.annotations
    if any(is_cue(mark.text) and not is_bad(mark.text) for mark in added):
        annotations = (*(mark for mark in first.annotations if is_bad(mark.text) or not is_cue(mark.text)), *added)
    kept = {name: read for name, read in first.columns.items() if name not in given}
    return replace(both, columns=kept | columns, annotations=annotations, given=frozenset({*given, *columns}))
