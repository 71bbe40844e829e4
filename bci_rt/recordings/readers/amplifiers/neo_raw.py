"""Neo, which is an optional extra, and the samples of a file that it has opened."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.amplifiers.streams import Segment, Stream
from bci_rt.recordings.readers.common import joined
from bci_rt.sources.channels import Channel


def neo_module(name: str, path: Path) -> Any:
    """Import a module of `neo.rawio`, in order to read `path`."""
    try:
        import_module("neo")
    except ImportError:
        raise BadInput(
            f"Reading {path} needs Neo, which is not installed. "
            "Run `pip install '.[amplifiers]'` in your clone of bci-rt, or `pip install neo`."
        ) from None
    return import_module(f"neo.rawio.{name}")


def first_stream(reader: Any, name: str, channels: list[Channel]) -> Stream:
    """Return a reader's first stream, without its empty segments."""

    def read(number: int, start: int, stop: int) -> Array:
        counts = reader.get_analogsignal_chunk(0, number, start, stop, stream_index=0)
        return reader.rescale_signal_raw_to_float(counts, "float64", stream_index=0)

    lengths = {n: size for n in range(reader.segment_count(0)) if (size := int(reader.get_signal_size(0, n, 0))) > 0}
    segments = [Segment(float(reader.get_signal_t_start(0, n, 0)), length) for n, length in lengths.items()]
    samples = joined([partial(read, n) for n in lengths], list(lengths.values()))
    return Stream(name, reader.get_signal_sampling_rate(0), channels, segments, samples)
