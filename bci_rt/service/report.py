"""What the application process tells the supervisor after each command."""

import math
import time

from bci_rt.effector.status import DecodingStatus
from bci_rt.service.ring import Ring


class Report(DecodingStatus):
    clock: float = 0.0
    serial: int = 0  # of the orders that it shows
    loaded: int = 0
    connected: bool = False  # ever

    def next_seq(self, step: float) -> int:
        """Return the first `seq` of the process that follows this one. The gap shows the ticks that were missed."""
        return self.seq + 1 + math.ceil((time.monotonic() - self.clock) / step) if self.clock else 0


def latest_report(ring: Ring) -> Report:
    return Report.model_validate(ring.latest() or {})
