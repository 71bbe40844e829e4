"""One time series of an NWB file: its axes, values and times."""

import math

import h5py
import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.hdf5 import require_stored
from bci_rt.recordings.readers.nwb_contents import dataset
from bci_rt.recordings.readers.nwb_tables import values

_CLEARLY_LONGER = 10  # times the first axis, for the second to be taken as time without further evidence


class TimeSeries:
    def __init__(self, node: h5py.Group, time_axis: int | None = None) -> None:
        self._node = node
        self.data = node["data"]
        self._title = f"{node.name} in {node.file.filename}"
        self.stamps, self.electrodes = dataset(node, "timestamps"), dataset(node, "electrodes")
        self._asked_axis = time_axis
        self.axis = self._time_axis() if time_axis is None or self.data.ndim == 1 else time_axis
        self.length = self.data.shape[self.axis]
        self.width = self.data.size // self.length

    @property
    def start(self) -> float:
        """The time of its first sample."""
        return _number(self._node["starting_time"][()] if self.stamps is None else self.stamps[0])

    @property
    def rate(self) -> float:
        """As it is declared, or NaN."""
        start = dataset(self._node, "starting_time")
        return math.nan if start is None else _number(start.attrs.get("rate", math.nan))

    def read(self, start: int, stop: int) -> Array:
        """Return samples x channels, in the series' unit."""
        stored = values(self.data, (slice(None),) * self.axis + (slice(start, stop),))
        rows = np.moveaxis(stored, self.axis, 0).reshape(-1, self.width)
        if rows.dtype.kind == "U":
            return rows
        facts = self.data.attrs
        scale = _number(facts.get("conversion", 1)) * self._channel_conversion()
        return rows.astype(float) * scale + _number(facts.get("offset", 0))

    def times(self) -> Array:
        require_stored(self.data)
        if self.stamps is None:
            if self.length > 1 and not 0 < self.rate < math.inf:
                raise BadInput(f"{self._title} has no timestamps and no usable rate. Write it again with either.")
            return self.start + np.arange(self.length) / (self.rate if self.length > 1 else 1)
        if self.stamps.size != self.length:
            overruled = self._asked_axis is not None and self.stamps.size in self.data.shape
            rewrite = "Write it again with one for each, or if it is the signal, give --rate."
            remedy = "Leave --time-axis out." if overruled else rewrite
            raise BadInput(f"{self._title} has {self.stamps.size} timestamps for {self.length} samples. {remedy}")
        return self.stamps[:].astype(float).ravel()

    def _time_axis(self) -> int:
        """NWB puts time first, and writers only warn about a series that does not."""
        if self.data.ndim != 2:
            return 0
        rows, columns = self.data.shape
        if self.stamps is not None:
            return int(self.stamps.size == columns != rows)
        if self.electrodes is not None and self.electrodes.size in (rows, columns):
            return int(self.electrodes.size != columns)
        return int(columns >= _CLEARLY_LONGER * rows)

    def _channel_conversion(self) -> Array:
        if "channel_conversion" not in list(self._node):
            return np.ones(1)
        factors = dataset(self._node, "channel_conversion")
        if factors is None:
            raise BadInput(f"{self._title} links to a channel_conversion that is not there. Put its file beside it.")
        if factors.size not in (1, self.width):
            overruled = self._asked_axis is not None and factors.size in self.data.shape
            remedy = "Leave --time-axis out." if overruled else "Write it again with one for each."
            raise BadInput(f"{self._title} has {factors.size} conversion factors for {self.width} channels. {remedy}")
        return np.ravel(factors[()]).astype(float)


def _number(value: Array | float) -> float:
    """Some writers store a scalar as an array of one."""
    return float(np.ravel(value)[0])
