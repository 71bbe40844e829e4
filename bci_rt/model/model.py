"""A model: an immutable value with a version, and its file."""

import io
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeFloat, NonNegativeInt

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.features.baseline import Baseline
from bci_rt.features.morlet import overload
from bci_rt.files import atomic_write
from bci_rt.model.archive import read_archive, write_archive
from bci_rt.model.detector import Detector
from bci_rt.model.gate import Emission, Gate
from bci_rt.model.layout import Layout
from bci_rt.model.profile import Profile, within_reach
from bci_rt.model.provenance import Provenance
from bci_rt.model.readout import Fit, Readout, mean_cosine
from bci_rt.model.rest import Rest
from bci_rt.model.values import Label
from bci_rt.settings import IDLE, MODES, SafetySettings, switches_among

FORMAT, FORMAT_VERSION = "bci-rt model", 3
_PROFILED_SECONDS = 6  # a calibration has a profile by then
_NO_PROFILE = "the model has no profile of its calibration: a bad channel holds it, and hum can pass unnoticed"
_PLAIN_FIELDS = ("version", "layout", "limbs", "gated", "seconds", "safety", "provenance")  # in the header as they are
_OPTIONAL_FIELDS = ("safety", "provenance", "seconds_inferred", "detectors")  # left out of the header if unset
_LARGEST_FILE = 1 << 28  # bytes


class _Header(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    version: NonNegativeInt
    layout: Layout
    limbs: dict[str, NonNegativeInt]
    gated: bool
    seconds: NonNegativeFloat
    experts: dict[str, Fit]
    gate: Fit | None
    safety: SafetySettings | None = None
    provenance: Provenance | None = None
    seconds_inferred: NonNegativeFloat | None = None
    detectors: dict[str, Fit] | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """One expert per limb that has had data, a gate if there are states, and the input that they need."""

    layout: Layout
    limbs: dict[str, int]
    gated: bool
    levels: Array  # (channels,): each channel's usual level in calibration; 0 where unknown
    version: int = 0
    seconds: float = 0.0  # of labelled signal behind it
    experts: dict[str, Readout] = field(default_factory=dict)
    gate: Gate | None = None
    profile: Profile | None = None  # version 1 of the format has neither of these
    safety: SafetySettings | None = None  # that it was calibrated under
    provenance: Provenance | None = None  # this and the rest came with version 3 of the format
    rest: Rest | None = None
    seconds_inferred: float = 0.0  # of signal that its experts learned in use, beyond `seconds`
    band_scale: Array | None = None  # (bands, channels): the baseline that was in force when it was saved
    detectors: dict[str, Detector] = field(default_factory=dict)  # by switch

    @classmethod
    def untrained(cls, layout: Layout, limbs: dict[str, int], gated: bool) -> Self:
        return cls(layout, limbs, gated, np.zeros(len(layout.channels)))

    @cached_property
    def states(self) -> tuple[str, ...]:
        return (IDLE, *self.limbs) if self.gated else tuple(self.limbs)

    @property
    def switches(self) -> list[str]:
        return switches_among(self.limbs)

    @property
    def named_readouts(self) -> dict[str, Readout]:
        detectors = {name: detector.readout for name, detector in self.detectors.items()}
        return self.experts | detectors | ({"state gate": self.gate.readout} if self.gate else {})

    @property
    def readouts(self) -> list[Readout]:
        detectors = (detector.readout for detector in self.detectors.values())
        return [*self.experts.values(), *detectors, *([self.gate.readout] if self.gate else [])]

    @cached_property
    def used(self) -> Array:
        """Which entries of a frame (bands x channels) have any weight."""
        used = np.zeros(self.layout.shape[1:], bool)
        for readout in self.readouts:
            used |= readout.coefficients.any(axis=(0, 1))
        return used

    @cached_property
    def tells_effort(self) -> bool:
        """Whether it can tell the use of a limb from rest, as the phase "use" needs."""
        return self.rest is not None and bool(self.rest.unmixing.any() or self.working_switches)

    @property
    def working_switches(self) -> list[str]:
        """The switches whose attempts it can find."""
        return [name for name, detector in self.detectors.items() if detector.works]

    @property
    def channels_used(self) -> list[str]:
        return [self.layout.channels[index] for index in np.flatnonzero(self.used.any(axis=0))]

    @property
    def sparsity(self) -> float:
        """The share of the channels that have no weight anywhere."""
        return 1 - len(self.channels_used) / len(self.layout.channels)

    def under(self, safety: SafetySettings) -> Self:
        """Return this model, with the safety settings that it and the models learned from it carry."""
        return replace(self, safety=safety)

    def reach(self, limb: str) -> float:
        """Return the length of the longest label that a limb was taught, or 0 if that is unknown."""
        return self._reaches[limb] if self.profile else 0.0

    @cached_property
    def _reaches(self) -> dict[str, float]:
        return dict(zip(self.limbs, self.profile.reach.tolist(), strict=True)) if self.profile else {}

    def expects(self, label: Label) -> bool:
        """Whether a label is short enough for the calibration to learn it at once."""
        return not label.target or within_reach(label.target, self.reach(label.state) or math.inf)

    def notices(self) -> list[str]:
        """Return what the operator should know before this model moves anything."""
        notices = []
        just_begun = self.safety and self.seconds < _PROFILED_SECONDS
        if self.profile and not self.profile.rested:
            notices.append("the model never saw rest, so the limb may drift while the user rests")
        elif self.version and not self.profile and not just_begun:
            notices.append(_NO_PROFILE)
        if too_slow := overload(self.layout.features, self.layout.rate, len(self.layout.channels)):
            notices.append(too_slow)
        return notices

    def summary(self) -> dict[str, Any]:
        """Return the figures that logs, status and reports show. With several readouts, the mean of each."""
        fits = [readout.fit for readout in self.experts.values() or self.readouts]
        return {
            "model": self.version,
            "seconds_learned": round(self.seconds, 1),
            "factors": round(np.mean([fit.factors for fit in fits])) if fits else 0,
            "strength": round(float(np.mean([fit.strength for fit in fits])), 4) if fits else 0.0,
            "sparsity": round(self.sparsity, 4),
            "cosine": mean_cosine(fit.cosine for fit in fits),
        }

    def description(self) -> dict[str, Any]:
        """Return the summary, the layout, and each readout's fit and influence, as plain values."""
        parts = {}
        for name, readout in self.named_readouts.items():
            influence = {mode: shares.tolist() for mode, shares in zip(MODES, readout.influence(), strict=True)}
            electrodes = int(readout.coefficients.any(axis=(0, 1, 2)).sum())
            parts[name] = readout.fit.model_dump() | {"electrodes": electrodes, "influence": influence}
        task = {"limbs": self.limbs, "states": list(self.states), "channels_used": self.channels_used}
        safety = {"safety": self.safety.model_dump() if self.safety else None, "notices": self.notices()}
        inputs = {"layout": self.layout.model_dump(mode="json"), "parts": parts}
        provenance = {"provenance": self.provenance.model_dump() if self.provenance else None}
        use = {"has_rest": self.rest is not None, "seconds_inferred": round(self.seconds_inferred, 1)}
        return self.summary() | task | inputs | safety | provenance | use

    def require_task(self, limbs: dict[str, int], gated: bool) -> None:
        if (self.limbs, self.gated) != (limbs, gated):
            own = f"{self.limbs} {'with' if self.gated else 'without'} idle"
            other = f"{limbs} {'with' if gated else 'without'} idle"
            raise BadInput(f"The model drives {own}, but the task is {other}. Make [task] match the model.")

    def to_bytes(self) -> bytes:
        header = _Header(
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
            experts={limb: expert.fit for limb, expert in self.experts.items()},
            gate=self.gate.readout.fit if self.gate else None,
            seconds_inferred=self.seconds_inferred or None,
            detectors={name: detector.readout.fit for name, detector in self.detectors.items()} or None,
        )
        arrays = {"levels": self.levels}
        for index, expert in enumerate(self.experts.values()):
            arrays |= expert.arrays(f"expert{index}.")
        for index, detector in enumerate(self.detectors.values()):
            arrays |= detector.readout.arrays(f"detector{index}.") | detector.arrays(f"detector{index}.")
        if self.gate:
            arrays |= self.gate.readout.arrays("gate.") | self.gate.arrays("hmm.")
        if self.gate and self.gate.emission:
            arrays |= self.gate.emission.arrays("emission.")
            if self.gate.emission.usual_lengths is not None:
                arrays["emission.usual_lengths"] = self.gate.emission.usual_lengths
        if self.profile:
            arrays |= self.profile.arrays("profile.") | self.profile.baseline.arrays("baseline.")
        if self.rest:
            arrays |= self.rest.arrays("rest.")
        if self.band_scale is not None:
            arrays["band_scale"] = self.band_scale
        file = io.BytesIO()
        unset = {key for key in _OPTIONAL_FIELDS if getattr(header, key) is None}
        write_archive(file, FORMAT, self._format_version(), header.model_dump(mode="json", exclude=unset), arrays)
        return file.getvalue()

    def _format_version(self) -> int:
        """Return the oldest version that can hold this model. Sessions name a model by its bytes, which must stay."""
        if self.provenance or self.rest or self.detectors or self.band_scale is not None:
            return 3
        if self.layout.source or self.layout.streams or self.layout.targets or self.layout.features.decimation:
            return 3
        if self.gate and self.gate.emission and self.gate.emission.usual_lengths is not None:
            return 3
        return 2 if self.profile or self.safety or (self.gate and self.gate.emission) else 1

    @classmethod
    def from_bytes(cls, content: bytes, name: str = "The model") -> Self:
        with read_archive(io.BytesIO(content), FORMAT, FORMAT_VERSION, name) as (document, arrays):
            header = _Header.model_validate(document)
            shape, states = header.layout.shape, len(header.limbs) + 1

            def take(key: str, *expected: int, least: float = -np.inf) -> Array:
                array = arrays[key]
                if array.shape != expected or not (np.isfinite(array) & (array >= least)).all():
                    raise ValueError(f"{key} has the wrong shape or impossible values")
                array.flags.writeable = False
                return array

            def readout(prefix: str, outputs: int, fit: Fit) -> Readout:
                return Readout(
                    take(f"{prefix}.coefficients", outputs, *shape),
                    take(f"{prefix}.offsets", outputs, shape[-1]),
                    take(f"{prefix}.mean", outputs),
                    take(f"{prefix}.deviation", *shape[1:], least=0),
                    fit,
                )

            experts = {
                limb: readout(f"expert{index}", header.limbs[limb], fit)
                for index, (limb, fit) in enumerate(header.experts.items())
            }
            detectors = {
                name: Detector(
                    readout(f"detector{index}", 1, fit),
                    take(f"detector{index}.rest_noise", least=0),
                    take(f"detector{index}.effort_noise", least=0),
                )
                for index, (name, fit) in enumerate((header.detectors or {}).items())
            }
            gate = emission = None
            if "emission.means" in arrays:
                lengths = sum(map(bool, header.limbs.values())) if "emission.usual_lengths" in arrays else 0
                emission = Emission(
                    take("emission.means", states, states + lengths),
                    take("emission.weights", states, states + lengths),
                    take("emission.drift_rate", least=0),
                    take("emission.drift_limit", states + lengths, least=0),
                    take("emission.usual_lengths", lengths, least=0) if lengths else None,
                )
            if header.gated and header.gate:
                gate = Gate(
                    readout("gate", states, header.gate),
                    take("hmm.prior", states, least=0),
                    take("hmm.transitions", states, states, least=1e-300),
                    take("hmm.temperature", least=1e-6),
                    emission,
                )
            profile, channels = None, shape[-1]
            if "profile.mean" in arrays:
                baseline = Baseline(
                    take("baseline.known", channels).astype(bool),
                    take("baseline.mean", 3, channels),
                    take("baseline.scatter", 3, channels, least=0),
                    take("baseline.wander", 3, channels, least=0),
                    take("baseline.swing", least=0),
                )
                profile = Profile(
                    baseline,
                    take("profile.mean", shape[1] + 1, channels),
                    take("profile.patterns", len(arrays["profile.patterns"]), shape[1] + 1, channels),
                    take("profile.noise", shape[1] + 1, channels, least=1e-6),
                    take("profile.frames", least=1),
                    take("profile.reach", len(header.limbs), least=0),
                    take("profile.rested"),
                )
            rest, limbs = None, len(header.limbs)
            if "rest.frame" in arrays:
                rest = Rest(
                    take("rest.frame", *shape[1:], least=0),
                    take("rest.scores", states),
                    take("rest.unmixing", limbs, states),
                    take("rest.rest_noise", limbs, least=0),
                    take("rest.effort_noise", limbs, least=0),
                )
            return cls(
                **{name: getattr(header, name) for name in _PLAIN_FIELDS},
                levels=take("levels", channels, least=0),
                experts=experts,
                detectors=detectors,
                gate=gate,
                profile=profile,
                rest=rest,
                seconds_inferred=header.seconds_inferred or 0.0,
                band_scale=take("band_scale", *shape[1:], least=1e-3) if "band_scale" in arrays else None,
            )

    def save(self, path: str | Path) -> None:
        with atomic_write(Path(path)) as file:
            file.write(self.to_bytes())

    @classmethod
    def load(cls, path: str | Path) -> Self:
        try:
            if Path(path).stat().st_size > _LARGEST_FILE or not Path(path).is_file():
                raise BadInput(f"{path} is not a {FORMAT}: it is no ordinary file, or far too large. Check the path.")
            content = Path(path).read_bytes()
        except OSError as error:
            raise BadInput(f"Cannot read the model {path}: {error.strerror}. Check the path.") from None
        return cls.from_bytes(content, str(path))
