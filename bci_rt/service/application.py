"""The application process: samples in, one command per tick out. It never waits for anything else."""

import gc
import math
import time
from collections import deque
from contextlib import closing
from functools import partial
from statistics import median_high
from typing import Any

import numpy as np
import structlog
from threadpoolctl import threadpool_limits

from bci_rt.arrays import Array
from bci_rt.decoding.pipeline import Pipeline
from bci_rt.effector.publisher import Publisher, as_fields
from bci_rt.effector.sockets import Server
from bci_rt.errors import BadInput
from bci_rt.loop.decoding import Decoding
from bci_rt.loop.inputs import SHUTTING_DOWN
from bci_rt.loop.monitor import Monitor
from bci_rt.loop.orders import Orders
from bci_rt.loop.warm_up import warm_up
from bci_rt.model.model import Model
from bci_rt.model.values import Command, Origin
from bci_rt.service.child import Leaving
from bci_rt.service.links import Chunk, Links
from bci_rt.service.listener import Listener
from bci_rt.service.priority import come_first
from bci_rt.service.ring import Reader
from bci_rt.service.shared import Shared, latest_report, scale_in_force
from bci_rt.service.stalls import STALL_SECONDS, STALLED, Pulse
from bci_rt.sources.alignment import Rows
from bci_rt.sources.channels import inputs_in_words, require_known, untrained_for
from bci_rt.sources.live import Stream
from bci_rt.sources.live_clock import LiveClock
from bci_rt.sources.reception import Reception
from bci_rt.sources.streams import SignalMap, common_rate, labelled_as_in, side_by_side
from bci_rt.storage.catalogue import CONNECTED
from bci_rt.storage.packing import pack_observation, pack_scale
from bci_rt.storage.session import declared_origin

_PASS_SECONDS = 0.02  # the longest wait for samples, between looks at feedback and orders
_GRACE_SECONDS = 0.15  # how overdue a tick may be before a hold takes its place
# After a command, the core is left to ZeroMQ's thread and to a local effector. With our priority, they would wait.
_HANDOVER_SECONDS = 0.001
_SILENCE_SECONDS = 3.0  # after which the source is sought afresh
_log = structlog.get_logger()


def run(shared: Shared, leaving: Leaving) -> None:
    with closing(Server(shared.settings.effector.keys)) as server:
        application = Application(shared, server)
        come_first()  # only now, since compiling would keep a core from all other programs
        try:
            while not leaving():
                application.step()
        finally:
            application.leave()


class Application:
    """Runs the core's decoding on a live signal, and adds what needs a clock."""

    def __init__(self, shared: Shared, server: Server) -> None:
        self._shared, self._settings = shared, shared.settings
        self._warm_up()
        connect = partial(shared.open_stream, self._settings)
        self._links = Links(connect, self._settings.source.several, _SILENCE_SECONDS)
        self._publisher = Publisher(server, self._settings, shared.folder.name, self._settings.task.limbs)
        self._listener = Listener(server, self._settings, time.monotonic())
        self._monitor = Monitor(_log)
        self._tick_ms: deque[float] = deque(maxlen=100)
        self._map: SignalMap | None = None
        self._reception: Reception | None = None
        self._new_orders, self._new_models = Reader(shared.orders), Reader(shared.learned, len(shared.learned))
        orders = Orders(**self._new_orders.newest())
        self._decoding = Decoding(self._settings, orders, self._record)

        # The first start takes the operator's model, if any. A restart takes up where the last one ended.
        earlier = latest_report(shared.report)
        self._connected = earlier.connected
        content = (shared.loaded if orders.loaded > earlier.loaded else shared.in_use).latest()
        origin = earlier.origin if earlier.connected else declared_origin(self._settings)
        step = Model.from_bytes(content).layout.step if content else self._step
        self._decoding.start(self._announced(content), origin, orders.stopped, earlier.next_seq(step))
        if content and len(shared.band_scale):
            scale = pack_scale(scale_in_force(shared.band_scale, self._decoding.model))
            self._decoding.apply("scale", scale=scale, taken=earlier.baseline.state == "taken")
        if earlier.baseline.state == "measuring":  # what it had measured is lost, so it begins again
            self._decoding.apply("baseline", on=True)
        if switches := shared.switches.latest():  # so that a crash does not drop what the hand holds
            self._decoding.restore_switches(*switches)
        self._shared_switches: list[Any] = [{}, []]
        self._shared_scale: Array | None = None
        self._due, self._pulse = time.monotonic(), Pulse()

    @property
    def _pipeline(self) -> Pipeline:
        return self._decoding.pipeline

    @property
    def _step(self) -> float:
        return self._decoding.model.layout.step

    def step(self) -> None:
        """One pass. What a command depends on comes first, and housekeeping after it has gone out."""
        timeout = min(_PASS_SECONDS, max(0.0, self._due - time.monotonic()))
        chunks = self._links.read(timeout, self._reception.awaited if self._reception else None)
        now, seq = time.monotonic(), self._pipeline.seq
        if orders := self._new_orders.newest():
            self._obey(Orders(**orders))
        self._stop_if_stalled(now)
        signal = [rows for chunk in chunks for rows in self._receive(chunk, now)]
        if signal:
            self._decode(signal, now)
        if overdue := now >= self._due:
            self._due = max(self._due + self._step, now + self._step / 2)
            silence = self._reception.silence(now) if self._reception else None
            self._wait(self._decoding.hold(self._links.problem or silence))
        if self._reception and (signal or overdue):  # not while a command waits for another stream
            self._reception.refit()

        if feedback := self._listener.listen(now, self._decoding.orders.in_use):
            self._shared.journal.put(["feedback", now, feedback.model_dump(exclude_defaults=True)])
        # Taking a model over costs milliseconds, and just after a command the next is furthest away.
        if self._pipeline.seq != seq and (content := self._new_models.newest()) and self._decoding.orders.adapting:
            self._decoding.adopt(self._announced(content))
        if streams := self._links.accept():
            self._connect(streams)
            self._pulse.missed()  # setting up for many channels takes its time, and nothing moves yet
        for stream in self._links.streams:
            stream.observe(None if self._pipeline.band_scale.measuring else self._listener.cue(now))

    def leave(self) -> None:
        self._decoding.apply("stop", reason=SHUTTING_DOWN)
        self._wait("")

    def _stop_if_stalled(self, now: float) -> None:
        """During a stall no stop can arrive, and the operator may have changed their mind about an `arm`."""
        stalled, unsupervised = self._pulse.missed(), now - (self._shared.heartbeat.latest() or now) > STALL_SECONDS
        if self._pipeline.safety.stopped is None and (stalled or unsupervised):
            self._decoding.apply(
                "stop", reason=STALLED if stalled else "the supervisor did not answer, so no stop could arrive"
            )

    def _obey(self, orders: Orders) -> None:
        loaded = self._shared.loaded.latest() if orders.loaded > self._decoding.orders.loaded else None
        self._decoding.obey(orders, self._announced(loaded))

    def _receive(self, chunk: Chunk, now: float) -> list[Rows]:
        assert self._map is not None
        assert self._reception is not None
        samples = self._map.parts[chunk.stream](chunk.samples)
        if chunk.stream:  # each of several streams is also recorded as it came
            entry = chunk.stream, samples.tobytes(), chunk.stamps.tobytes(), chunk.clock_offset
            self._shared.journal.put(["stream", now, *entry])
        return self._reception.add(chunk.stream, samples, chunk.stamps, now, chunk.clock_offset)

    def _decode(self, signal: list[Rows], now: float) -> None:
        assert self._reception is not None
        intent = self._listener.intent(now)
        self._decoding.prepare(intent.label, self._links.problem or self._reception.fault, intent.positions)
        for piece, stamps, _, after_break in signal:
            if after_break:
                self._decoding.apply("restart", cause=self._reception.last_break)
            arrived = now + (stamps[-1] - signal[-1].stamps[-1])
            self._shared.journal.put(["samples", arrived, piece.tobytes(), stamps.tobytes()])
            for tick in self._decoding.push(piece, stamps):
                self._send(tick.command, arrived=now)
                self._due = now + self._step + _GRACE_SECONDS
                for observation in tick.observations:
                    self._shared.frames.put(pack_observation(observation))

    def _wait(self, reason: str | None) -> None:
        if command := self._decoding.apply("wait", reason=reason):
            self._send(command)

    def _send(self, command: Command, arrived: float | None = None) -> None:
        if (switches := [command.switches, command.released]) != self._shared_switches:  # before any effector sees it
            self._shared.switches.put([*switches, self._decoding.orders.serial])
            self._shared_switches = switches
        self._publisher.send(command, self._decoding.model.layout.features.step_ms)
        now = time.monotonic()
        self._shared.journal.put(["commands", now, as_fields(command)])
        if arrived is not None:
            self._tick_ms.append(1000 * (now - arrived))
        time.sleep(_HANDOVER_SECONDS)
        self._monitor.follow(command, self._pipeline, now, receiving=self._links.complete)
        self._report(now)

    def _report(self, now: float) -> None:
        orders, status = self._decoding.orders, self._monitor.status(self._pipeline)
        status.feedback = self._listener.status(now)
        if self._tick_ms:
            status.tick_ms = {"median": median_high(self._tick_ms), "max": max(self._tick_ms)}
        if self._links.complete and self._map and self._reception:
            status.source = self._links.name
            status.data_age_ms = 1000 * age if math.isfinite(age := self._reception.age) else None
            status.notices = [*(f"about the source: {text}" for text in self._map.notices), *self._reception.notices]
        if (scale := self._pipeline.band_scale.scale) is not self._shared_scale:
            self._shared.band_scale.put(b"" if scale is None else scale.tobytes())
            self._shared_scale = scale
        own = {"clock": now, "serial": orders.serial, "loaded": orders.loaded, "connected": self._connected}
        self._shared.report.put(status.model_dump() | own)

    def _record(self, entry: dict[str, Any]) -> None:
        self._shared.journal.put(["inputs", time.monotonic(), entry])

    def _announced(self, content: Any) -> Any:
        """Share a model's file, if any, before the journal names it."""
        if content:
            self._shared.in_use.put(content)
        return content

    def _connect(self, streams: dict[str, Stream]) -> None:
        """Check the streams against the session's layout, which the first ones set unless a model has."""
        settings, decoding = self._settings, self._decoding
        channels = side_by_side({name: stream.channels for name, stream in streams.items()})
        try:
            rate = common_rate({name: stream.rate for name, stream in streams.items()})
            origin = self._origin_of(streams)
        except BadInput as error:
            self._links.refuse(str(error))
            return
        if not decoding.digest:
            self._begin(untrained_for(channels, rate, settings))
        layout = decoding.model.layout
        channels = labelled_as_in(layout, channels)
        if not self._connected:
            require_known(settings.source.exclude, [*layout.channels, *(channel.label for channel in channels)])
        try:
            self._map = SignalMap(channels, rate, decoding.model, settings.source, decoding.orders.excluded, self._map)
        except BadInput as error:
            self._links.refuse(str(error))
            return
        self._links.confirm()
        rates = {name: streams[name].rate for name in layout.groups}
        self._reception = Reception(rates, layout.rate, layout.step, settings.source.jitter_ms / 1000)
        self._connected = True
        decoding.connect(origin, self._links.name)
        _log.info(CONNECTED, name=self._links.name, origin=origin, channels=len(channels), rate=rate)
        _log.info(inputs_in_words(channels, set(layout.channels) - set(decoding.orders.excluded), settings.source))

    def _origin_of(self, streams: dict[str, Stream]) -> Origin:
        """All streams of a session have one origin."""
        first = next(iter(streams.values())).origin
        origin = self._pipeline.origin if self._connected else self._shared.origin or first
        for name, stream in streams.items():
            if stream.origin != origin:
                which = f"the stream {name}".strip()
                raise BadInput(f"{which} is {stream.origin}, but this session is {origin}; restart the daemon for it")
        return first

    def _begin(self, model: Model) -> None:
        """Begin a calibration."""
        self._shared.make_room(model)
        if dropped := model.layout.bands_dropped(self._settings.features):
            _log.warning(dropped)
        old = self._pipeline
        self._decoding.start(self._announced(model.to_bytes()), old.origin, old.safety.stopped, old.seq)

    def _warm_up(self) -> None:
        """Compile every kernel and finish every import before the first command."""
        warm_up()
        LiveClock(1000).follow(np.random.default_rng(0).normal(size=2000))
        if self._settings.features.notch_hz:
            import scipy.signal  # noqa: F401
        threadpool_limits(1)
        gc.freeze()  # a full collection of all that has been imported would take tens of milliseconds
