"""Neo, which is an optional extra, and the samples of a file that it has opened."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.amplifiers.streams import Segment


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


def segments_of(reader: Any) -> list[Segment]:
    """Return those of a reader's first stream."""

    def read(number: int, start: int, stop: int) -> Array:
        counts = reader.get_analogsignal_chunk(0, number, start, stop, stream_index=0)
        return reader.rescale_signal_raw_to_float(counts, "float64", stream_index=0)

    return [
        Segment(float(reader.get_signal_t_start(0, n, 0)), int(reader.get_signal_size(0, n, 0)), partial(read, n))
        for n in range(reader.segment_count(0))
    ]
