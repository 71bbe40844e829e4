"""Micromed's .trc, through Neo."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.errors import BadInput
from bci_rt.recordings.readers.amplifiers.neo_raw import first_stream, neo_module
from bci_rt.recordings.readers.amplifiers.streams import choose_signal, recording_of
from bci_rt.recordings.readers.common import Loaders
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Annotation, Recording, Series
from bci_rt.sources.channels import Channel

_UNITS = {"1": "V", "percent": "%", "dimensionless": ""}  # from Neo's names
_EXPORT = "Export it as EDF+ from Micromed's software."


def read(path: Path, options: Options) -> Recording:
    """Triggers become the series `Trigger`. Notes and marked stretches become annotations."""
    reader = neo_module("micromedrawio", path).MicromedRawIO(str(path))
    try:
        reader.parse_header()
    except NotImplementedError:
        raise BadInput(f"{path} lacks the header of Micromed's System 98, type 4, which Neo needs. {_EXPORT}") from None
    except UnicodeDecodeError:
        raise BadInput(f"{path} has letters beyond ASCII in its header, which Neo cannot read. {_EXPORT}") from None
    channels = [_channel(row) for row in reader.header["signal_channels"]]
    signal = choose_signal(path, [first_stream(reader, "signal", channels)], options.signal)

    triggers: list[tuple[float, float]] = []
    annotations: list[Annotation] = []
    first_time, first_sample = reader.info_segments[0]
    for index, name in enumerate(reader.header["event_channels"]["name"]):
        for segment in range(reader.segment_count(0)):
            samples, lengths, texts = reader.get_event_timestamps(0, segment, index)
            # An event counts the samples in the file, without the pauses. Neo adds the time of the first.
            starts = signal.times(samples.astype(int) - first_time - first_sample)
            if name == "Trigger":
                triggers += zip(starts, texts.astype(float), strict=True)
            elif name == "Note":
                notes = (text.partition("\0")[0].strip() for text in texts)
                annotations += [Annotation(start, start, note) for start, note in zip(starts, notes, strict=True)]
            else:
                stops = starts + lengths / signal.rate
                annotations += [Annotation(start, stop, str(name)) for start, stop in zip(starts, stops, strict=True)]
    times, codes = np.reshape(triggers, (-1, 2)).T
    events: Loaders = {"Trigger": partial(Series.of, times, codes, held=True)} if triggers else {}
    return recording_of(path, "Micromed", signal, [], events, sorted(annotations))


def _channel(row: Any) -> Channel:
    label, unit = str(row["name"]).partition("\0")[0].strip(), str(row["units"])
    kind = "misc" if unit == "dimensionless" else ""
    if label.upper().startswith("MKR"):  # the headbox's own square wave
        kind = "marker"
    return Channel(label, kind, _UNITS.get(unit, unit))
