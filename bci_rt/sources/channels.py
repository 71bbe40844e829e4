"""Channels by label, kind and unit: the same rules for a live stream and a file."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.layout import Layout
from bci_rt.decoding.model import Model
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.settings import Settings, SourceSettings
from bci_rt.text import canonical

NEURAL_KINDS = frozenset(
    {"ecog", "eeg", "ieeg", "seeg", "dbs", "lfp", "meg", "mag", "grad", "megmag", "meggradaxial", "meggradplanar"}
)
OTHER_KINDS = frozenset(
    {"misc", "stim", "trig", "trigger", "marker", "markers", "status", "aux", "other", "counter", "sysclock",
     "ecg", "ekg", "emg", "eog", "heog", "veog", "resp", "gsr", "temp", "temperature", "bio", "acc", "accel",
     "audio", "pd", "eyegaze", "pupil", "adc", "dac", "ref", "ref_meg", "chpi", "syst", "position", "mocap",
     "control", "gaze", "feedback"}
)  # fmt: skip
_NOT_NEURAL = re.compile(r"(status|trig|trigger|stim|markers?|e[ckmo]g)(?![a-z])")  # labels, where no kind is given
_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "μ": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}


def microvolts_per(unit: str) -> float | None:
    """Return the size of a unit in µV, given as a word or a power of ten of a volt. None if it is neither."""
    unit = canonical(unit).replace(" ", "")
    if unit.removeprefix("-").isdecimal() and abs(int(unit)) <= 15:
        return 10.0 ** (int(unit) + 6)
    for volt in ("volts", "volt", "v"):
        if unit.endswith(volt):
            return _PREFIXES.get(unit.removesuffix(volt))
    return None


@dataclass(frozen=True)
class Channel:
    label: str
    kind: str = ""  # as the source declares it, in lower case
    unit: str = ""
    bad: bool = False

    @property
    def neural(self) -> bool:
        return self.kind not in OTHER_KINDS if self.kind else not _NOT_NEURAL.match(canonical(self.label))


def find(names: Iterable[str], labels: Sequence[str], setting: str) -> list[int]:
    """Return where each name stands among the labels. An exact match beats one in another letter case."""
    places = []
    for name in names:
        matches = _matches(name, labels)
        if not matches:
            raise BadInput(f"{setting}: there is no channel {name}. {suggestion(name, labels)}")
        if len(matches) > 1:
            raise BadInput(f"{len(matches)} channels are labelled {name}. Give each its own label at the source.")
        places.append(matches[0])
    return places


def _matches(name: str, labels: Sequence[str]) -> list[int]:
    exact = [index for index, label in enumerate(labels) if label == name]
    return exact or [index for index, label in enumerate(labels) if canonical(label) == canonical(name)]


def choose_layout(channels: Sequence[Channel], rate: float, settings: Settings, targets: Iterable[str] = ()) -> Layout:
    """Return the layout of a new calibration. A target is never an input."""
    labels, source = [channel.label for channel in channels], settings.source
    if source.channels is None:
        chosen = [index for index, channel in enumerate(channels) if channel.neural and not channel.bad]
    else:
        chosen = find(source.channels, labels, "source.channels")
    unwanted = {*find(source.exclude, labels, "source.exclude"), *(i for t in targets for i in _matches(t, labels))}
    names = tuple(labels[index] for index in chosen if index not in unwanted)
    if not names:
        raise BadInput(f"No channel is left to decode from among {listing(labels)}. Set source.channels.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise BadInput(f"The labels {listing(repeated)} occur more than once. Give each channel its own.")
    return Layout.of(names, rate, settings.features)


def excluded_from(layout: Layout, names: Iterable[str]) -> list[str]:
    """Return the channels of a layout that are among `names`."""
    return [layout.channels[index] for name in names for index in _matches(name, layout.channels)]


def require_known(excluded: Iterable[str], layout: Layout, channels: Iterable[Channel]) -> None:
    """Refuse to exclude a channel that neither the model nor the signal has: the one that was meant would stay in."""
    labels = [*layout.channels, *(channel.label for channel in channels)]
    for name in excluded:
        if not _matches(name, labels):
            raise BadInput(f"source.exclude: there is no channel {name}. {suggestion(name, labels)}")


class ChannelMap:
    """Brings a source's samples into a model's channel order, in µV. Absent channels read as NaN."""

    def __init__(
        self, channels: Sequence[Channel], rate: float, model: Model, source: SourceSettings, excluded: Iterable[str]
    ) -> None:
        layout, labels = model.layout, [channel.label for channel in channels]
        if abs(rate / layout.rate - 1) > 0.002:
            raise BadInput(
                f"The signal runs at {rate:g} Hz, but the model is for {layout.rate:g} Hz. "
                "Restore that rate, or calibrate a new model."
            )
        needed = model.channels_used if model.version and layout.features.reference == "none" else layout.channels
        present = [name for name in layout.channels if _matches(name, labels)]
        if missing := [name for name in needed if name not in present and name not in excluded]:
            raise BadInput(
                f"The model needs the channels {listing(missing)}, but the signal has {listing(labels)}. "
                "Restore their labels, leave them out with source.exclude, or calibrate a new model."
            )
        places = dict(zip(present, find(present, labels, "The model"), strict=True))
        self._columns = np.array([places.get(name, 0) for name in layout.channels])
        if source.unit is not None and microvolts_per(source.unit) is None:
            raise BadInput(f"source.unit cannot be {source.unit!r}. Choose from: V, mV, uV, nV.")
        scales = [
            microvolts_per(channels[column].unit) or microvolts_per(source.unit or "") or 1.0
            for column in self._columns
        ]
        self._scales = np.where(np.isin(layout.channels, present), scales, np.nan)

    def __call__(self, samples: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # the pipeline judges what is not finite
            return (samples.take(self._columns, axis=1) * self._scales).astype(np.float32)
