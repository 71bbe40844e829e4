"""The content of feedback and of control requests."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bci_rt.decoding.values import Label
from bci_rt.effector.wire import Malformed
from bci_rt.settings import IDLE

Vector = Annotated[list[Annotated[float, Field(ge=-1e9, le=1e9)]], Field(max_length=64)]
Vectors = Vector | Annotated[dict[str, Vector], Field(max_length=32)]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class Feedback(Message):
    """`position` and `target` are the vectors of the limb that `state` names, or maps from limb to vector."""

    state: str
    position: Vectors | None = None
    target: Vectors | None = None
    success_rate: Annotated[float, Field(ge=0, le=1)] | None = None

    def label(self, limbs: dict[str, int]) -> Label:
        if self.state == IDLE:
            return Label(IDLE)
        if self.state not in limbs:
            raise Malformed(f"the state {self.state[:40]!r} is none of {', '.join([IDLE, *limbs])}")
        position, target = (v.get(self.state) if isinstance(v, dict) else v for v in (self.position, self.target))
        if position is None or target is None or not len(position) == len(target) == limbs[self.state]:
            raise Malformed(f"position and target of {self.state} must have {limbs[self.state]} numbers each")
        return Label(self.state, tuple(goal - place for goal, place in zip(target, position, strict=True)))


class Request(Message):
    op: Literal["status", "describe", "arm", "stop", "adapt", "save", "load", "exclude", "include"]
    on: bool | None = None
    path: str | None = None
    channels: list[str] = []


Parsed = TypeVar("Parsed", bound=Message)


def parse(kind: type[Parsed], fields: dict[str, Any]) -> Parsed:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise Malformed(f"{first['loc'][0] if first['loc'] else 'message'}: {first['msg']}") from None
