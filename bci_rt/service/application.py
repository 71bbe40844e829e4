"""The application process: samples in, one command per tick out. It never waits for anything else."""

import gc
import math
import time
from collections import deque
from contextlib import closing
from functools import partial
from itertools import pairwise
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
from bci_rt.features.decimation import Decimator
from bci_rt.guards.bad_channels import BadChannelDetector
from bci_rt.loop.decoding import Decoding
from bci_rt.loop.inputs import SHUTTING_DOWN, placeholder
from bci_rt.loop.monitor import Monitor
from bci_rt.loop.orders import Orders
from bci_rt.model.model import Model
from bci_rt.model.values import PAUSED, Command
from bci_rt.service.child import Leaving
from bci_rt.service.link import Link
from bci_rt.service.listener import Listener
from bci_rt.service.ring import Reader
from bci_rt.service.shared import Shared, latest_report, scale_in_force
from bci_rt.service.stalls import STALL_SECONDS, STALLED, Pulse
from bci_rt.sources.channels import ChannelMap, inputs_in_words, require_known, untrained_for
from bci_rt.sources.filling import room_for, spread, spread_stamps
from bci_rt.sources.live import Stream
from bci_rt.sources.live_clock import LiveClock
from bci_rt.sources.timing import Flow
from bci_rt.storage.catalogue import CONNECTED
from bci_rt.storage.packing import pack_observation, pack_scale
from bci_rt.storage.session import declared_origin

_PASS_SECONDS = 0.02  # the longest wait for samples, between looks at feedback and orders
_GRACE_SECONDS = 0.15  # how overdue a tick may be before a hold takes its place
_SILENCE_SECONDS = 3.0  # after which the source is sought afresh
_log = structlog.get_logger()


def run(shared: Shared, leaving: Leaving) -> None:
    with closing(Server(shared.settings.effector.keys)) as server:
        application = Application(shared, server)
        try:
            while not leaving():
                application.step()
        finally:
            application.leave()


class Application:
    """Runs the core's decoding on a live stream, and adds what needs a clock."""

    def __init__(self, shared: Shared, server: Server) -> None:
        self._shared, self._settings = shared, shared.settings
        self._warm_up()
        self._link = Link(partial(shared.open_stream, self._settings), _SILENCE_SECONDS)
        self._publisher = Publisher(server, self._settings, shared.folder.name, self._settings.task.limbs)
        self._listener = Listener(server, self._settings, time.monotonic())
        self._monitor = Monitor(_log)
        self._tick_ms: deque[float] = deque(maxlen=100)
        self._map: ChannelMap | None = None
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
        chunk = self._link.read(min(_PASS_SECONDS, max(0.0, self._due - time.monotonic())))
        now, seq = time.monotonic(), self._pipeline.seq
        if orders := self._new_orders.newest():
            self._obey(Orders(**orders))
        self._stop_if_stalled(now)
        if chunk:
            self._decode(*chunk, now)
            self._clock.refit()
        if now >= self._due:
            self._due = max(self._due + self._step, now + self._step / 2)
            earlier = None if self._pipeline.hold == PAUSED else self._pipeline.hold
            self._wait(self._decoding.hold(self._link.problem or earlier or "the source sends no samples"))

        if feedback := self._listener.listen(now, self._decoding.orders.in_use):
            self._shared.journal.put(["feedback", now, feedback.model_dump(exclude_defaults=True)])
        # Taking a model over costs milliseconds, and just after a command the next is furthest away.
        if self._pipeline.seq != seq and (content := self._new_models.newest()) and self._decoding.orders.adapting:
            self._decoding.adopt(self._announced(content))
        if stream := self._link.accept():
            self._connect(stream)
            self._pulse.missed()  # setting up for many channels takes its time, and nothing moves yet
        if self._link.stream:
            self._link.stream.observe(None if self._pipeline.band_scale.measuring else self._listener.cue(now))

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

    def _decode(self, raw: Array, stamped: Array, now: float) -> None:
        assert self._map is not None
        rate = self._decoding.model.layout.rate
        received, gaps = self._clock.follow(stamped)
        places, long_gaps = room_for(len(received), *gaps, rate)
        samples, stamps, breaks = self._map(raw), received, long_gaps.tolist()
        if filled := int(places[-1]) + 1 - len(received):
            samples, stamps = spread(samples, places, places[-1] + 1), spread_stamps(received, places, rate)
        if breaks or self._clock.starting:
            self._flow.restart()
        late = self._flow.fault(len(received), received[-1], now, filled)
        intent = self._listener.intent(now)
        self._decoding.prepare(intent.label, self._link.problem or late, intent.positions)
        for start, stop in pairwise(sorted({0, *breaks, len(stamps)})):
            if start in breaks:
                self._decoding.apply("restart", cause="a gap or jump in the source's timestamps")
            piece, times = samples[start:stop], stamps[start:stop]
            self._shared.journal.put(["samples", now + (times[-1] - stamps[-1]), piece.tobytes(), times.tobytes()])
            for tick in self._decoding.push(piece, times):
                self._send(tick.command, arrived=now)
                self._due = now + self._step + _GRACE_SECONDS
                for observation in tick.observations:
                    self._shared.frames.put(pack_observation(observation))

    def _wait(self, reason: str | None) -> None:
        if command := self._decoding.apply("wait", reason=reason):
            self._send(command)

    def _send(self, command: Command, arrived: float | None = None) -> None:
        self._publisher.send(command, self._decoding.model.layout.features.step_ms)
        now = time.monotonic()
        self._shared.journal.put(["commands", now, as_fields(command)])
        if arrived is not None:
            self._tick_ms.append(1000 * (now - arrived))
        self._monitor.follow(command, self._pipeline, now, receiving=self._link.stream is not None)
        self._report(now)

    def _report(self, now: float) -> None:
        orders, status = self._decoding.orders, self._monitor.status(self._pipeline)
        status.feedback = self._listener.status(now)
        if self._tick_ms:
            status.tick_ms = {"median": median_high(self._tick_ms), "max": max(self._tick_ms)}
        if self._link.stream and self._map:
            status.source = self._link.stream.name
            status.data_age_ms = 1000 * self._flow.age if math.isfinite(self._flow.age) else None
            status.notices = [f"about the source: {text}" for text in (self._map.notice, *self._clock.findings) if text]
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

    def _connect(self, stream: Stream) -> None:
        """Check a stream against the session's layout, which the first stream sets unless a model has."""
        settings, decoding = self._settings, self._decoding
        if not decoding.digest:
            model = untrained_for(stream.channels, stream.rate, settings)
            self._shared.make_room(model)
            if dropped := model.layout.bands_dropped(settings.features):
                _log.warning(dropped)
            old = self._pipeline
            decoding.start(self._announced(model.to_bytes()), old.origin, old.safety.stopped, old.seq)
        if not self._connected:
            labels = [channel.label for channel in stream.channels]
            require_known(settings.source.exclude, [*decoding.model.layout.channels, *labels])
        origin = self._pipeline.origin if self._connected else self._shared.origin
        if origin and stream.origin != origin:
            self._link.drop(f"the stream is {stream.origin}, but this session is {origin}; restart the daemon for it")
            return
        try:
            self._map = ChannelMap(
                stream.channels, stream.rate, decoding.model, settings.source, decoding.orders.excluded, self._map
            )
        except BadInput as error:
            self._link.drop(str(error))
            return
        self._clock = LiveClock(stream.rate, settings.source.jitter_ms / 1000)
        self._flow, self._connected = Flow(stream.rate, decoding.model.layout.step), True
        decoding.connect(stream.origin, stream.name)
        _log.info(CONNECTED, name=stream.name, origin=stream.origin, channels=len(stream.channels), rate=stream.rate)
        inputs = set(decoding.model.layout.channels) - set(decoding.orders.excluded)
        _log.info(inputs_in_words(stream.channels, inputs, settings.source))

    def _warm_up(self) -> None:
        """Compile every kernel and finish every import before the first command."""
        noise = np.random.default_rng(0).normal(size=(2000, 1))
        Pipeline(placeholder(self._settings), self._settings).push(noise, noise[:, 0])
        BadChannelDetector.warm_up()
        Decimator.warm_up()
        LiveClock(1000).follow(noise[:, 0])
        if self._settings.features.notch_hz:
            import scipy.signal  # noqa: F401
        threadpool_limits(1)
        gc.freeze()  # a full collection of all that has been imported would take tens of milliseconds
