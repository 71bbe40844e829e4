"""What a model expects of its input."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from bci_rt.errors import BadInput
from bci_rt.settings import DEFAULT_BANDS_HZ, FeatureSettings


class Layout(BaseModel):
    """The channels in order, their rate, and feature settings with every default filled in."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    channels: Annotated[tuple[str, ...], Field(min_length=1)]
    rate: Annotated[float, Field(gt=0, le=1e6)]
    features: FeatureSettings

    @classmethod
    def of(cls, channels: tuple[str, ...], rate: float, features: FeatureSettings) -> Self:
        if not 0 < rate <= 1e6:
            raise BadInput(f"The signal's rate is given as {rate:g} Hz. Correct it at the source.")
        return cls(channels=channels, rate=rate, features=features.resolved(rate, len(channels)))

    @model_validator(mode="after")
    def _is_resolved(self) -> Self:
        if self.features != self.features.resolved(self.rate, len(self.channels)):
            raise ValueError("the bands or the reference are missing")
        return self

    @property
    def bands(self) -> tuple[float, ...]:
        return self.features.bands_hz or ()

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of an epoch: bins, bands, channels."""
        return self.features.bins, len(self.bands), len(self.channels)

    @property
    def step(self) -> float:
        """The length of a tick, in seconds."""
        return self.features.step_ms / 1000

    def bands_dropped(self, asked: FeatureSettings) -> str | None:
        """Return a notice if the rate was too low for some of the default bands."""
        if asked.bands_hz is None and self.bands != DEFAULT_BANDS_HZ:
            return f"At {self.rate:g} Hz, the default bands above {self.bands[-1]:g} Hz are left out."
        return None

    def require_features(self, wanted: FeatureSettings) -> None:
        """Refuse settings that ask for other features than a model was calibrated on."""
        for key, value in wanted.model_dump(exclude_defaults=True).items():
            if value != (own := getattr(self.features, key)):
                raise BadInput(
                    f"features.{key} is set to {value}, but the model was calibrated with {own}. "
                    "Remove that setting, or calibrate a new model."
                )
