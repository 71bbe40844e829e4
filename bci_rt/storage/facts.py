"""What a session's manifest keeps of its recording, so that a listing need not open that."""

from typing import Any

from bci_rt.effector.messages import Outcome
from bci_rt.effector.tally import tally


class Facts:
    def __init__(self) -> None:
        self._source: dict[str, str] = {}
        self._outcomes: list[Outcome] = []
        self._counted_to = -1  # the tick. Trials are repeated, and those of two tasks at once would overlap

    def follow(self, stream: str, entry: dict[str, Any]) -> Outcome | None:
        """Take in one entry of the recording. Return the trial that it is the first to report."""
        if stream == "inputs" and entry["op"] == "origin":
            self._source |= {key: entry[key] for key in ("origin", "source") if key in entry}
        last = entry.get("reaching", {}).get("last")
        if not last or not self._counted_to < last["first_seq"] <= last["last_seq"]:
            return None
        self._counted_to, outcome = last["last_seq"], Outcome.model_validate(last)
        self._outcomes.append(outcome)
        return outcome

    def values(self) -> dict[str, Any]:
        trials = {kind: [count["hits"], count["trials"]] for kind, count in tally(self._outcomes).items()}
        return self._source | {"trials": trials}
