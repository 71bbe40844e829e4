"""The last seconds of raw signal, and what the signal view shows of them."""

import base64
from collections import deque
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.decimation import Decimator

SECONDS = 4
_COLUMNS = 200  # of a trace
_TRACE_DEVIATIONS = 4  # of the median channel, from a trace's middle to its edge
_HIGHEST_HZ = 300
_LOWEST_RATE = 1200  # to which a faster signal is decimated: its passband reaches the highest frequency
_BATCH_SECONDS = 0.05  # of signal that is decimated at once
_LINES_HZ = (50, 60)
_TINY = 1e-12


class Scope:
    """One thread adds samples, which are decimated if the rate is high. All else is computed when a page asks."""

    def __init__(self) -> None:
        self._pieces: deque[Array] = deque()
        self._kept = self._total = 0  # samples
        self._view: tuple[tuple[Array, ...], int] = ((), 0)
        self._decimator: Decimator | None = None
        self._batch: list[Array] = []
        self.rate = 0.0  # of the source

    @property
    def _factor(self) -> int:
        return max(1, int(self.rate / _LOWEST_RATE))

    @property
    def _kept_rate(self) -> float:
        return self.rate / self._factor

    def add(self, values: bytes, stamps: bytes) -> None:
        piece = np.frombuffer(values, np.float32).reshape(len(stamps) // 8, -1)
        if self._factor == 1:
            self._keep(piece)
            return
        self._batch.append(piece)
        if sum(map(len, self._batch)) >= _BATCH_SECONDS * self.rate:
            batch, self._batch = np.concatenate(self._batch), []
            self._decimator = self._decimator or Decimator(self._factor, batch.shape[1])
            missing = np.isnan(batch)
            lost = missing.all(axis=1)
            piece, gaps = self._decimator.apply(batch, lost)
            piece[gaps] = np.nan
            piece[:, missing[~lost].any(axis=0)] = np.nan
            self._keep(piece)

    def _keep(self, piece: Array) -> None:
        self._pieces.append(piece)
        self._kept += len(piece)
        self._total += len(piece)
        while self._pieces and self._kept - len(self._pieces[0]) > (SECONDS + 1) * self._kept_rate:
            self._kept -= len(self._pieces.popleft())
        self._view = tuple(self._pieces), self._total

    def traces(self, channels: slice) -> dict[str, Any] | None:
        """Return each channel's least and greatest value in each column, as signed bytes. A gap is -128."""
        pieces, total = self._view
        if not pieces:
            return None
        width = max(1, round(SECONDS * self._kept_rate / _COLUMNS))
        signal = _centred(np.concatenate([piece[:, channels] for piece in pieces]))
        signal = signal[: len(signal) - total % width]  # so that a column keeps its samples as it scrolls
        signal = signal[-min(_COLUMNS, len(signal) // width) * width :]
        if len(signal) < width or not signal.size:
            return None
        edge = _TRACE_DEVIATIONS * float(np.median(np.nan_to_num(signal).std(axis=0))) or 1.0
        columns = signal.reshape(-1, width, signal.shape[1])
        extremes = np.stack([columns.min(axis=1), columns.max(axis=1)]).T
        levels = np.nan_to_num((64 * extremes / edge).clip(-127, 127), nan=-128).astype(np.int8)
        content = base64.b64encode(levels.tobytes()).decode()
        return {"levels": content, "columns": len(columns), "room": _COLUMNS, "seconds": SECONDS, "edge_uv": edge}

    def measures(self) -> dict[str, Any] | None:
        """Return the spectrum, and each channel's level relative to the median channel, and its line noise in µV."""
        pieces, size = self._view[0], round(self._kept_rate)
        signal = _centred(np.concatenate(pieces)) if pieces else np.zeros((0, 0))
        if not 4 <= size <= len(signal):
            return None
        levels = np.sqrt((np.nan_to_num(np.diff(signal, axis=0)) ** 2).mean(axis=0))
        seconds = np.nan_to_num(signal[len(signal) % size :]).reshape(-1, size, signal.shape[1])
        window = np.hanning(size)[:, None]
        spectra = np.abs(np.fft.rfft(seconds * window, axis=1)[:, : _HIGHEST_HZ + 1]) ** 2
        density = 2 * spectra.mean(axis=0) / (self._kept_rate * (window**2).sum()) + _TINY  # µV² per Hz, at each hertz
        lines = {hertz: _line(density, hertz) for hertz in _LINES_HZ if hertz + 8 < len(density)}
        hertz = max(lines, key=lambda each: np.median(lines[each][1]), default=None)
        quantiles = 10 * np.log10(np.quantile(density[1:], [0.1, 0.5, 0.9], axis=1))
        return {
            "spectrum": dict(zip(("low", "middle", "high"), quantiles.round(1).tolist(), strict=True)),
            "levels": (levels / max(_TINY, np.median(levels))).round(3).tolist(),
            "line_hz": hertz,
            "line_uv": lines[hertz][0].round(1).tolist() if hertz else None,
            "line_db": round(float(10 * np.log10(np.median(lines[hertz][1]))), 1) if hertz else None,
        }


def _centred(signal: Array) -> Array:
    """Return the signal in float64, less each channel's mean. Values that cannot be measurements become NaN."""
    valid = np.abs(signal) < 1e12
    mean = np.where(valid, signal, 0).sum(axis=0, dtype=float) / np.maximum(1, valid.sum(axis=0))
    return np.where(valid, signal, np.nan) - mean


def _line(density: Array, hertz: int) -> tuple[Array, Array]:
    """Return each channel's hum as a root mean square, and its peak over the spectrum beside it."""
    beside = np.median(density[[*range(hertz - 7, hertz - 2), *range(hertz + 3, hertz + 8)]], axis=0)
    peak = density[hertz - 2 : hertz + 3]
    return np.sqrt((peak - beside).sum(axis=0).clip(0)), peak.max(axis=0) / beside
