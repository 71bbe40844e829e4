"""Whose a calibration is, what signal it learned from, and when."""

from typing import Self

from pydantic import BaseModel, ConfigDict


class Provenance(BaseModel):
    """Each fact is None where it is not known."""

    model_config = ConfigDict(frozen=True)

    participant: str | None = None
    origin: str | None = None  # "live" only if all of the signal was
    date: str | None = None  # of the last session that it learned in, such as 2026-03-09

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self if value)

    def followed_by(self, later: "Provenance") -> Self:
        """Return the provenance of a calibration that has also learned from a later session."""
        participants = [*(self.participant or "").split(" and "), *(later.participant or "").split(" and ")]
        return type(self)(
            participant=" and ".join(dict.fromkeys(filter(None, participants))) or None,
            origin=self.origin if self.origin not in (None, "live") else later.origin or self.origin,
            date=later.date or self.date,
        )

    def mismatches(self, session: "Provenance") -> list[str]:
        """Return the reasons to doubt that a model of this provenance belongs in a session."""
        found = []
        if self.participant != session.participant:
            if not self.participant:
                found.append(f"the model does not say whose it is; check that it is of {session.participant}")
            elif not session.participant:
                found.append(f"the model is of participant {self.participant}, and this session names none")
            else:
                found.append(f"the model is of participant {self.participant}, not of {session.participant}")
        if self.origin and session.origin and self.origin != session.origin:
            found.append(f"the model learned from {self.origin} signal, but this signal is {session.origin}")
        return found
