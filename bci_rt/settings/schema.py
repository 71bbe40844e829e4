"""Every setting, with its type, range and default. docs/settings.md explains them."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_serializer, model_validator

from bci_rt.errors import BadInput, suggestion
from bci_rt.text import canonical

IDLE = "idle"
MODES = ("time", "band", "channel")  # of an epoch
DEFAULT_BANDS_HZ = tuple(float(band) for band in range(10, 151, 10))
HIGHEST_BAND = 0.45  # of the rate
PASSBAND = 0.25  # of a decimated rate: what the filter against aliasing leaves as it is
_LOWEST_DECIMATED_RATE = 1000  # Hz, unless the user chooses the factor


def _word(value: Any) -> Any:
    return canonical(value) if isinstance(value, str) else value


def _names(value: Any) -> Any:
    """Take a list of names, or one string of them with commas between."""
    if isinstance(value, int):
        value = [value]
    if isinstance(value, str):
        value = [name for name in value.split(",") if name.strip()]
    return tuple(str(name).strip() for name in value) if isinstance(value, list | tuple) else value


Word = BeforeValidator(_word)
Names = Annotated[tuple[str, ...], BeforeValidator(_names)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Share = Annotated[float, Field(ge=0, le=1)]
Endpoint = Annotated[str, Field(pattern=r"^(tcp://.+:[1-9][0-9]{0,4}|ipc://.+)$")]


def switches_among(limbs: dict[str, int]) -> list[str]:
    """A switch is a limb of no dimensions, such as a grasp or a click."""
    return [limb for limb, size in limbs.items() if not size]


def limbs_in_words(limbs: dict[str, int]) -> str:
    return ", ".join(f"{limb} ({size}-D)" if size else f"{limb} (a switch)" for limb, size in limbs.items())


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class SourceSettings(Section):
    kind: Annotated[Literal["lsl", "simulated"], Word] = "lsl"
    name: str | tuple[str, ...] | None = None  # several streams make one signal
    channels: Names | None = None
    exclude: Names = ()
    scope: Annotated[Literal["machine", "lab"], Word] = "machine"
    unit: str | None = None
    positions: str | None = None
    jitter_ms: Positive = 100

    @field_validator("name")
    @classmethod
    def _each_stream_once(cls, name: str | tuple[str, ...] | None) -> str | tuple[str, ...] | None:
        if not isinstance(name, tuple):
            return name
        if not name or not all(map(str.strip, name)) or len(set(name)) < len(name):
            raise ValueError('source.name must name each stream once, as in ["left", "right"]')
        return name if len(name) > 1 else name[0]

    @property
    def several(self) -> tuple[str, ...]:
        """The names of the streams, unless there is only one."""
        return self.name if isinstance(self.name, tuple) else ()

    @property
    def single(self) -> str | None:
        """The name of the stream, unless there are several."""
        return None if isinstance(self.name, tuple) else self.name


class FeatureSettings(Section):
    bands_hz: Annotated[tuple[Annotated[float, Field(ge=0.5)], ...], Field(min_length=1)] | None = None
    cycles: Annotated[float, Field(ge=2, le=50)] = 5
    bins: Annotated[int, Field(ge=1, le=1000)] = 10
    step_ms: Annotated[int, Field(ge=10, le=1000)] = 100
    reference: Annotated[Literal["average", "none"], Word] | None = None
    compression: Annotated[Literal["sqrt", "none"], Word] = "sqrt"
    notch_hz: Annotated[float, Field(ge=10)] | None = None
    decimation: Annotated[int, Field(ge=1, le=1000)] | None = None  # if unset: chosen for a new model

    @model_serializer(mode="wrap")
    def _without_unset_decimation(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """A model that does not decimate must keep its bytes, since sessions name it by them."""
        return {key: value for key, value in dump(self).items() if (key, value) != ("decimation", None)}

    @property
    def factor(self) -> int:
        """How many of the source's samples make one for the filters."""
        return self.decimation or 1

    def decimated(self, rate: float) -> Self:
        """Choose the decimation of a new calibration, unless the user has."""
        factor = self.decimation or min(1000, int(rate / max(_LOWEST_DECIMATED_RATE, self._rate_needed())))
        return self.model_copy(update={"decimation": factor if factor > 1 else None})

    def _rate_needed(self) -> float:
        """Return the lowest decimated rate whose passband holds the notch, and each wavelet up to three sigma."""
        highest = max(self.bands_hz or DEFAULT_BANDS_HZ) * (1 + 3 / self.cycles)
        return max(highest, self.notch_hz or 0) / PASSBAND

    def resolved(self, rate: float, channels: int) -> Self:
        """Fill in the defaults that depend on the signal, and refuse what it cannot carry."""
        if self.factor > 1 and rate / self.factor < self._rate_needed():
            raise BadInput(
                f"features.decimation = {self.factor} leaves {rate / self.factor:g} Hz of {rate:g} Hz, but these "
                f"features need {self._rate_needed():g} Hz. Remove that setting, and a factor that fits is chosen."
            )
        rate /= self.factor
        limit = HIGHEST_BAND * rate
        bands = self.bands_hz or tuple(band for band in DEFAULT_BANDS_HZ if band <= limit)
        if not bands or max(bands) > limit:
            raise BadInput(
                f"A signal at {rate:g} Hz carries bands up to {limit:g} Hz, not "
                f"{max(bands or DEFAULT_BANDS_HZ):g} Hz. Set features.bands_hz to lower ones."
            )
        if rate * self.step_ms < 2000:
            raise BadInput(f"A tick at {rate:g} Hz holds less than two samples. Raise features.step_ms.")
        if self.notch_hz is not None and self.notch_hz >= rate / 2:
            raise BadInput(f"features.notch_hz is beyond half the rate of {rate:g} Hz. Remove it.")
        if self.reference == "average" and channels < 2:
            raise BadInput('One channel minus its own average is zero. Set features.reference = "none".')
        reference = self.reference or ("average" if channels >= 3 else "none")
        return self.model_copy(update={"bands_hz": bands, "reference": reference})


class ModelSettings(Section):
    method: Annotated[Literal["prew-npls", "rnpls"], Word] = "prew-npls"
    prior: Annotated[Literal["auto", "none"], Word] = "auto"
    max_factors: Annotated[int, Field(ge=1, le=10_000)] = 100
    penalty: Annotated[Literal["l1", "l0", "l0.5", "none"], Word] = "l1"
    strength: Annotated[Share | Literal["auto"], Word] = "auto"
    penalised: Annotated[Literal["channel", "band", "time"], Word] = "channel"
    forgetting: Annotated[float, Field(gt=0, le=1)] = 1.0
    block_seconds: Annotated[float, Field(gt=0, le=120)] = 10
    max_channels: Annotated[int, Field(ge=1)] | None = None
    learn_in_use: bool = False

    @property
    def has_prior(self) -> bool:
        """RNPLS keeps no covariance for a prior to act on."""
        return self.prior == "auto" and self.method == "prew-npls"

    def block(self, step: float) -> int:
        """Return the epochs in a block, for ticks of so many seconds."""
        return max(1, round(self.block_seconds / step))

    @model_validator(mode="after")
    def _rnpls_drops_no_channels(self) -> Self:
        if self.method == "rnpls" and self.max_channels:
            raise ValueError('model.max_channels needs a penalty, and "rnpls" has none. Remove one of the two')
        return self


class TaskSettings(Section):
    limbs: Annotated[dict[str, Annotated[int, Field(ge=0, le=64)]], Field(min_length=1, max_length=32)] = {"hand": 3}
    idle: bool = False
    assistance: Share = 0.0
    assistance_seconds: Positive = 300
    watch_seconds: Annotated[float, Field(ge=0)] = 30
    false_starts_per_hour: Annotated[float, Field(ge=1e-3, le=600)] = 1

    @model_validator(mode="after")
    def _limbs_are_not_idle(self) -> Self:
        if IDLE in self.limbs:
            raise ValueError(f'"{IDLE}" is the state in which no limb moves; give the limb another name')
        return self

    @property
    def gated(self) -> bool:
        return self.idle or len(self.limbs) > 1 or bool(self.switches)

    @property
    def switches(self) -> list[str]:
        return switches_among(self.limbs)

    @property
    def states(self) -> tuple[str, ...]:
        """The states that the decoder tells apart."""
        return (IDLE, *self.limbs) if self.gated else tuple(self.limbs)

    def assistance_after(self, seconds_learned: float) -> float:
        """Assistance falls in a straight line, and is zero from `assistance_seconds` on."""
        return self.assistance * max(0.0, 1 - seconds_learned / self.assistance_seconds)


class SafetySettings(Section):
    gain: Positive = 2.0
    max_speed: Positive | dict[str, Positive] = 0.5
    smoothing_ms: Annotated[float, Field(ge=0, le=10_000)] = 0
    ttl_ms: Annotated[int, Field(ge=10, le=10_000)] = 300
    artefact_ratio: Annotated[float, Field(gt=1)] = 10
    stop_after_seconds: Positive | None = None

    def speed_limit(self, limb: str) -> float:
        """A switch needs no entry, since it has no speed."""
        return self.max_speed.get(limb, 0.0) if isinstance(self.max_speed, dict) else self.max_speed


class EffectorSettings(Section):
    commands: Endpoint = "tcp://127.0.0.1:5550"
    feedback: Endpoint = "tcp://127.0.0.1:5551"
    control: Endpoint = "tcp://127.0.0.1:5552"
    keys: str | None = None
    lsl_commands: str | None = None
    lsl_feedback: str | None = None


class ConsoleSettings(Section):
    port: Annotated[int, Field(ge=0, le=65535)] = 8550


class StorageSettings(Section):
    directory: str = "sessions"
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 30
    history_mb: Annotated[float, Field(ge=0)] = 1000


class SimulationSettings(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    channels: Annotated[int, Field(ge=8, le=2048)] = 64
    rate: Annotated[float, Field(ge=400, le=50_000)] = 586
    tuning: Share = 0.5
    drift: Share = 0.05
    artefacts_per_minute: Annotated[float, Field(ge=0, le=60)] = 0.2
    retune_seconds: Positive | None = None
    realism: Share = 0.0
    background: str | None = None
    faults_seconds: Annotated[float, Field(ge=0)] = 0
    gain: Annotated[float, Field(gt=0, le=1e6)] = 1
    gain_spread: Share = 0.0
    failing_electrodes: Annotated[int, Field(ge=0)] = 0
    failure: Annotated[Literal["floor", "fading", "halved", "noisy", "hum", "stimulation", "spikes"], Word] = "floor"
    hum_uv: Annotated[float, Field(ge=0, le=1e6)] = 0
    packet_loss: Share = 0.0
    glitches_per_minute: Annotated[float, Field(ge=0, le=600)] = 0
    rest_seconds: Positive | None = None
    effort: Annotated[float, Field(ge=0, le=10)] = 1
    day: Annotated[int, Field(ge=0, le=10_000)] = 0
    band_power_spread: Share = 0.1
    turn_degrees: Annotated[float, Field(ge=0, le=180)] = 15
    tuning_correlation: Share = 1.0


class Settings(Section):
    version: Literal[1] = 1
    source: SourceSettings = SourceSettings()
    features: FeatureSettings = FeatureSettings()
    model: ModelSettings = ModelSettings()
    task: TaskSettings = TaskSettings()
    safety: SafetySettings = SafetySettings()
    effector: EffectorSettings = EffectorSettings()
    console: ConsoleSettings = ConsoleSettings()
    storage: StorageSettings = StorageSettings()
    simulation: SimulationSettings = SimulationSettings()

    @model_validator(mode="after")
    def _every_limb_has_a_speed_limit(self) -> Self:
        if isinstance(limits := self.safety.max_speed, dict):
            for name in sorted(limits.keys() - self.task.limbs.keys()):
                raise ValueError(f"safety.max_speed names no limb in {name}. {suggestion(name, self.task.limbs)}")
            for name in sorted(self.task.limbs.keys() - limits.keys() - {*self.task.switches}):
                raise ValueError(f"safety.max_speed has no limit for {name}. Give one for every limb")
        return self

    def with_safety(self, own: SafetySettings | None) -> Self:
        """Return these settings with a calibration's `own` safety values for the keys that the user has not set."""
        if own is None:
            return self
        given = {key: getattr(self.safety, key) for key in self.safety.model_fields_set}
        # Only the user's own keys count as set, so that the next calibration can bring its values too.
        safety = SafetySettings.model_construct(set(given), **(dict(own) | given))
        return self.model_copy(update={"safety": safety})

    def with_task(self, limbs: dict[str, int], gated: bool) -> Self:
        """Return these settings for the task of a model or a recording."""
        limits = self.safety.max_speed
        if isinstance(limits, dict) and {*limits, *switches_among(limbs)} != limbs.keys():
            raise BadInput(f"safety.max_speed must be one number, or name the limbs {', '.join(limbs)}.")
        return self.model_copy(update={"task": self.task.model_copy(update={"limbs": limbs, "idle": gated})})
