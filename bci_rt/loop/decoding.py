"""The core's decoding part: samples to commands, under the operator's orders."""

from collections.abc import Callable
from typing import Any

from bci_rt.arrays import Array
from bci_rt.decoding.pipeline import Pipeline, Tick
from bci_rt.decoding.safety import Vectors
from bci_rt.loop.inputs import Driver, placeholder
from bci_rt.loop.orders import Orders
from bci_rt.model.archive import digest
from bci_rt.model.model import Model
from bci_rt.model.values import PAUSED, Command, Label, Origin
from bci_rt.settings import Settings
from bci_rt.storage.packing import pack_label, pack_scale

CONNECTING = "connecting to the source"


class Decoding:
    """Changes its pipeline only through `apply`, and gives each change to `record`, so that a session can be rerun."""

    def __init__(
        self, settings: Settings, orders: Orders, record: Callable[[dict[str, Any]], object] = lambda _: None
    ) -> None:
        self.orders, self._record = orders, record
        self.model, self.digest = placeholder(settings), ""
        self._driver = Driver(settings, lambda _: self.model)

    @property
    def pipeline(self) -> Pipeline:
        return self._driver.pipeline

    def start(self, content: bytes | None, origin: Origin, stopped: str | None, seq: int = 0) -> None:
        """Begin with a new pipeline for a model's file. With none, it only keeps the effector still."""
        if content:
            self._read(content)
        self.apply("start", model=self.digest, seq=seq, limbs=self.model.limbs)
        if self.model.band_scale is not None:  # for a replay or a rebuild, which begins with another model
            self.apply("scale", scale=pack_scale(self.model.band_scale))
        self.apply("origin", origin=origin)
        if self.orders.limits:
            self.apply("limits", limits=self.orders.limits)
        if stopped is None:
            self.apply("arm")
        else:
            self.apply("stop", reason=stopped)
        self._release_after(0)
        self._configure()

    def connect(self, origin: Origin, source: str) -> None:
        self.apply("origin", origin=origin, source=source)
        self.apply("restart", cause=CONNECTING)

    def obey(self, orders: Orders, loaded: bytes | None = None) -> None:
        """Follow new orders, and take over the model that came with them, if any."""
        if orders.stopped is not None:
            self.apply("stop", reason=orders.stopped)
        elif orders.arms > self.orders.arms:
            self.apply("arm")
        if orders.limits != self.orders.limits:
            self.apply("limits", limits=orders.limits)
        if loaded:
            self._read(loaded)
        before, self.orders = self.orders, orders
        self._configure()
        if loaded and orders.from_file:
            self.apply("scale", scale=pack_scale(self.model.band_scale))
        if orders.baselines > before.baselines:
            self.apply("baseline", on=orders.baseline_on)
        self._release_after(before.serial)

    def restore_switches(self, values: dict[str, bool], released: list[str], serial: int) -> None:
        """Take over the switches of a process that had followed the orders up to `serial`."""
        self.apply("switches", values=values, released=released)
        self._release_after(serial)

    def adopt(self, content: bytes) -> None:
        """Use another model of the same layout from the next tick on."""
        self._read(content)
        self._configure()

    def hold(self, reason: str | None) -> str | None:
        """Return why nothing may move or be learned. A pause comes before any reason from outside."""
        return PAUSED if self.orders.paused else reason

    def prepare(self, label: Label | None, hold: str | None = None, positions: Vectors | None = None) -> None:
        """Set the label and the limbs' positions for the next samples, and any reason from outside to hold on them."""
        pipeline, hold = self.pipeline, self.hold(hold)
        label = None if self.orders.in_use else label
        positions = positions if positions and self.orders.in_use and self.orders.adapting else {}
        if (hold, label, positions) != (pipeline.hold, pipeline.label, pipeline.positions):
            more = {"positions": positions} if positions else {}
            self.apply("conditions", hold=hold, label=pack_label(label), **more)

    def push(self, samples: Array, stamps: Array | list[float]) -> list[Tick]:
        return self.pipeline.push(samples, stamps)

    def apply(self, op: str, **arguments: Any) -> Command | None:
        entry = {"op": op, **arguments}
        self._record(entry)
        return self._driver.apply(entry)

    def _release_after(self, serial: int) -> None:
        if switches := [name for name, ordered in self.orders.releases.items() if ordered > serial]:
            self.apply("release", switches=switches)

    def _read(self, content: bytes) -> None:
        self.model, self.digest = Model.from_bytes(content), digest(content)

    def _configure(self) -> None:
        orders = self.orders
        self.apply(
            "configure", model=self.digest, adapting=orders.adapting, excluded=orders.excluded, in_use=orders.in_use
        )
