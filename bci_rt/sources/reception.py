"""From the chunks of live streams, as they arrive, to one signal and the reasons not to act on it."""

import math
from collections.abc import Mapping
from itertools import pairwise

from bci_rt.arrays import Array
from bci_rt.errors import listing
from bci_rt.sources.alignment import Aligner, Rows
from bci_rt.sources.filling import room_for, spread, spread_stamps
from bci_rt.sources.live_clock import LiveClock
from bci_rt.sources.timing import LATE_SECONDS, Flow

_NOTICED_SECONDS = 0.05  # by which one stream may always come later than another without a notice
_SILENT_SECONDS = 0.15
_BREAK = "a gap or jump in the source's timestamps"


def _naming(fault: str, stream: str) -> str:
    return f"{fault} (in the stream {stream})" if stream else fault


class _Intake:
    """One stream, with its own clock and losses."""

    def __init__(self, rate: float, step: float, jitter: float) -> None:
        self.clock, self.flow = LiveClock(rate, jitter), Flow(rate, step)
        self.fault: str | None = None  # of its last chunk
        self.heard = -math.inf
        self.delay = math.nan  # with which its samples usually arrive


class Reception:
    """Has no clock of its own: it is told when each chunk came. A single stream has the name ""."""

    def __init__(self, rates: Mapping[str, float], rate: float, step: float, jitter: float) -> None:
        """`rates` are those that the streams declare, in the model's order, and `rate` is the model's."""
        self._rate, self._names = rate, list(rates)
        self._intakes = {name: _Intake(own, step, jitter) for name, own in rates.items()}
        self._aligner = Aligner(rate, len(rates))
        self.last_break = _BREAK  # its cause

    @property
    def awaited(self) -> str:
        """The stream that the next sample has to wait for."""
        return self._names[self._aligner.awaited]

    def add(self, name: str, samples: Array, stamped: Array, now: float, clock_offset: float = 0.0) -> list[Rows]:
        """Take a stream's chunk, and return the signal that it completes. `clock_offset` takes its clock to ours."""
        intake = self._intakes[name]
        received, gaps = intake.clock.follow(stamped)
        stamps, breaks = received, []
        if len(gaps.samples):
            places, long_gaps = room_for(len(received), *gaps, self._rate)
            samples, stamps = spread(samples, places, places[-1] + 1), spread_stamps(received, places, self._rate)
            breaks = long_gaps.tolist()
        if breaks:
            self.last_break = _naming(_BREAK, name)
        if breaks or intake.clock.starting:
            intake.flow.restart()
        intake.fault = intake.flow.fault(len(received), received[-1], now, len(stamps) - len(received))
        intake.heard, intake.delay = now, intake.flow.usual_delay - clock_offset
        signal = []
        for start, stop in pairwise(sorted({0, *breaks, len(stamps)})):
            times = stamps[start:stop]
            if len(self._names) > 1:  # only the aligner needs to know when a sample was really taken
                times = intake.clock.times(times, start in breaks) + clock_offset
            rows = Rows(samples[start:stop], stamps[start:stop], times, start in breaks)
            if aligned := self._aligner.add(self._names.index(name), rows):
                signal.append(aligned)
        return signal

    def refit(self) -> None:
        """It can take milliseconds, so call it after the commands have gone."""
        for intake in self._intakes.values():
            intake.clock.refit()

    @property
    def fault(self) -> str | None:
        """Why not to act on the newest samples."""
        for name, intake in self._intakes.items():
            if intake.fault:
                return _naming(intake.fault, name)
        if lag := self._lag(LATE_SECONDS):
            return f"the streams cannot be aligned: {lag}. Stamp them with LSL's clock, or shorten that delay"
        return None

    def silence(self, now: float) -> str:
        """Return why a tick is overdue."""
        silent = [name for name, intake in self._intakes.items() if now - intake.heard > _SILENT_SECONDS]
        others_fault = silent and not any(self._intakes[name].fault for name in silent)
        if self.fault and not others_fault:
            return self.fault
        if len(silent) > 1:
            return f"the streams {listing(silent)} send no samples"
        name = silent[0] if silent else self.awaited
        return f"the stream {name} sends no samples" if name else "the source sends no samples"

    @property
    def age(self) -> float:
        """Of the newest samples on arrival, beyond the quickest delivery."""
        return max(intake.flow.age for intake in self._intakes.values())

    @property
    def notices(self) -> list[str]:
        found = [
            f"about the {f'stream {name}' if name else 'source'}: {text}"
            for name, intake in self._intakes.items()
            for text in intake.clock.findings
        ]
        if self._lag(_NOTICED_SECONDS):
            found.append(
                f"by their timestamps, the stream {self._by_delay()[-1]} comes over {1000 * _NOTICED_SECONDS:.0f} ms "
                "later than another, and every command waits for it. Check that all are stamped with LSL's clock"
            )
        return found

    def _by_delay(self) -> list[str]:
        heard = [name for name, intake in self._intakes.items() if math.isfinite(intake.delay)]
        return sorted(heard, key=lambda name: self._intakes[name].delay)

    def _lag(self, limit: float) -> str | None:
        """Say so if one stream always comes later than another. Nothing tells that from stamps on another clock."""
        names = self._by_delay()
        if names and (lag := self._intakes[names[-1]].delay - self._intakes[names[0]].delay) > limit:
            return f"by their timestamps, {names[-1]} comes {lag:.1f} s later than {names[0]}"
        return None
