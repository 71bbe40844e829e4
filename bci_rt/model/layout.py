"""What a model expects of its input."""

from collections import Counter
from collections.abc import Callable
from itertools import groupby
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, model_serializer, model_validator

from bci_rt.errors import BadInput
from bci_rt.settings import DEFAULT_BANDS_HZ, FeatureSettings
from bci_rt.text import canonical


class Source(BaseModel):
    """Where a signal comes from, as far as its stream or file says."""

    model_config = ConfigDict(frozen=True)

    name: str = ""
    host: str = ""
    source_id: str = ""
    channels: PositiveInt | None = None  # how many it has in all, if some of them are known only by their place
    known_by: tuple[str, ...] = ()  # which of host and source_id tell it from other streams of its name
    has_twin: bool = False  # such a stream was recorded beside it

    def __str__(self) -> str:
        host = f" on {self.host}" if self.host else ""
        return self.name + host + (f" (source id {self.source_id})" if self.source_id else "")

    @property
    def full_names(self) -> dict[str, str]:
        """The names that may tell it from another stream of the same name, by the fact that each adds."""
        facts = {"host": self.host, "source_id": self.source_id}
        return {key: f"{self.name}@{fact}" for key, fact in facts.items() if fact}

    def differences(self, other: "Source") -> set[str]:
        """Return the facts that both state, and in which they differ."""
        pairs = {key: (getattr(self, key), getattr(other, key)) for key in ("name", "host", "source_id", "channels")}
        return {key for key, (a, b) in pairs.items() if a and b and canonical(str(a)) != canonical(str(b))}

    def name_apart_from(self, other: "Source") -> str | None:
        """If the other is its twin, another stream of the same name, return the name that only this one has.

        Not every difference makes a twin: computers are replaced, and many source ids change at each start.
        """
        differences = self.differences(other)
        telling = sorted(differences & {*self.known_by, *other.known_by} & self.full_names.keys())
        return self.full_names[telling[0]] if telling and "name" not in differences else None


def own_label(label: str, stream: str) -> str:
    """Return a channel's label without its stream's name, which stands before it where labels would clash."""
    return label.removeprefix(f"{stream}/") if stream else label


class Layout(BaseModel):
    """The channels in order, their rate, and feature settings with every default filled in."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    channels: Annotated[tuple[str, ...], Field(min_length=1)]
    rate: Annotated[float, Field(gt=0, le=1e6)]
    features: FeatureSettings
    source: Source | None = None  # of the calibration
    targets: tuple[str, ...] | None = None  # the columns that it learned, if it was calibrated on recordings
    streams: tuple[str, ...] | None = None  # each channel's stream, if the signal is made of several
    sources: dict[str, Source] | None = None  # of those streams, by name, in place of `source`

    @classmethod
    def of(
        cls,
        channels: tuple[str, ...],
        rate: float,
        features: FeatureSettings,
        source: Source | None = None,
        streams: tuple[str, ...] | None = None,
    ) -> Self:
        if not 0 < rate <= 1e6:
            raise BadInput(f"The signal's rate is given as {rate:g} Hz. Correct it at the source.")
        features = features.decimated(rate).resolved(rate, max(Counter(streams).values()) if streams else len(channels))
        return cls(channels=channels, rate=rate, features=features, source=source, streams=streams)

    @model_serializer(mode="wrap")
    def _without_unknowns(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Leave out what is None, so that older models keep their bytes, by which sessions name them."""
        return {key: value for key, value in dump(self).items() if value is not None}

    @model_validator(mode="after")
    def _is_resolved(self) -> Self:
        if self.features != self.features.resolved(self.rate, len(self.channels)):
            raise ValueError("the bands or the reference are missing")
        return self

    @model_validator(mode="after")
    def _streams_stand_together(self) -> Self:
        if self.streams is not None and len(self.streams) != len(self.channels):
            raise ValueError("each channel needs a stream")
        if self.streams and len(list(groupby(self.streams))) != len(set(self.streams)):
            raise ValueError("the channels of a stream must stand together")
        return self

    @property
    def groups(self) -> dict[str, slice]:
        """Where each stream's channels stand. Each has its own reference. A single stream has the name ""."""
        streams = self.streams or ("",) * len(self.channels)
        counts = Counter(streams)
        return {name: slice(streams.index(name), streams.index(name) + count) for name, count in counts.items()}

    def part(self, stream: str) -> Self:
        """Return the layout of one of the `groups` alone, with its own labels and source."""
        if not self.streams:
            return self
        channels = tuple(own_label(label, stream) for label in self.channels[self.groups[stream]])
        source = (self.sources or {}).get(stream)
        return self.model_copy(update={"channels": channels, "source": source, "streams": None, "sources": None})

    @property
    def bands(self) -> tuple[float, ...]:
        return self.features.bands_hz or ()

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of an epoch: bins, bands, channels."""
        return self.features.bins, len(self.bands), len(self.channels)

    @property
    def exponent(self) -> float:
        """A feature is an amplitude to this power."""
        return 0.5 if self.features.compression == "sqrt" else 1.0

    @property
    def step(self) -> float:
        """The length of a tick, in seconds."""
        return self.features.step_ms / 1000

    def bands_dropped(self, asked: FeatureSettings) -> str | None:
        """Return a notice if the rate was too low for some of the default bands."""
        if asked.bands_hz is None and self.bands != DEFAULT_BANDS_HZ:
            return f"At {self.rate:g} Hz, the default bands above {self.bands[-1]:g} Hz are left out."
        return None

    def differences(self, other: "Layout") -> list[str]:
        """Return the reasons why a model of this layout cannot replace a model of the other."""
        found = [name for name in ("channels", "rate", "streams") if getattr(self, name) != getattr(other, name)]
        if self.features.model_copy(update={"decimation": other.features.decimation}) != other.features:
            found.append("features")  # the decimation may differ, since the pipeline takes it from the model
        for stream in (name for name in self.groups if name in other.groups):
            own, others = self.part(stream).source, other.part(stream).source
            if own and others and "channels" in own.differences(others):
                found.append(f"count of unlabelled channels ({own.channels}, not {others.channels})")
            if own and others and own.name_apart_from(others):
                found.append(f"source ({own}, not {others})")
        return found

    def require_features(self, wanted: FeatureSettings) -> None:
        """Refuse settings that ask for other features than a model was calibrated on. It keeps its own decimation."""
        for key, value in wanted.model_dump(exclude_defaults=True, exclude={"decimation"}).items():
            if value != (own := getattr(self.features, key)):
                raise BadInput(
                    f"features.{key} is set to {value}, but the model was calibrated with {own}. "
                    "Remove that setting, or calibrate a new model."
                )
