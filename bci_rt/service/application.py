"""The application process: samples in, one command per tick out. It never waits for anything else."""

import gc
import time
from contextlib import closing
from functools import partial
from itertools import pairwise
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
from bci_rt.loop.inputs import SHUTTING_DOWN, Driver, placeholder
from bci_rt.loop.orders import Orders
from bci_rt.model.archive import digest
from bci_rt.model.model import Model
from bci_rt.model.values import PAUSED, Command, Origin
from bci_rt.service.child import Leaving
from bci_rt.service.link import Link
from bci_rt.service.listener import Listener
from bci_rt.service.report import Reporter
from bci_rt.service.ring import Reader
from bci_rt.service.shared import Shared
from bci_rt.service.stalls import STALL_SECONDS, STALLED, Pulse
from bci_rt.sources.channels import ChannelMap, choose_layout, inputs_in_words, require_known
from bci_rt.sources.filling import room_for, spread, spread_stamps
from bci_rt.sources.live import Stream
from bci_rt.sources.live_clock import LiveClock
from bci_rt.sources.timing import Flow
from bci_rt.storage.catalogue import CONNECTED
from bci_rt.storage.packing import pack_label, pack_observation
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
    def __init__(self, shared: Shared, server: Server) -> None:
        self._shared, self._settings = shared, shared.settings
        self._warm_up()
        self._link = Link(partial(shared.open_stream, self._settings), _SILENCE_SECONDS)
        self._publisher = Publisher(server, self._settings, shared.folder.name, self._settings.task.limbs)
        self._listener = Listener(server, self._settings, time.monotonic())
        self._reporter = Reporter(shared.report)
        self._new_orders, self._new_models = Reader(shared.orders), Reader(shared.learned, len(shared.learned))
        self._orders = Orders(**self._new_orders.newest())

        # The first start takes the operator's model, if any. A restart takes up where the last one ended.
        self._model, self._digest = placeholder(self._settings), ""
        self._driver = Driver(self._settings, lambda _: self._model)
        earlier = self._reporter.earlier
        newly_loaded = self._orders.loaded > earlier.loaded
        if content := (shared.loaded if newly_loaded else shared.in_use).latest():
            self._adopt(content)
        self._connected = earlier.connected
        self._map: ChannelMap | None = None
        origin = earlier.origin if earlier.connected else declared_origin(self._settings)
        self._start(self._reporter.next_seq(self._model.layout.step), self._orders.stopped, origin)
        self._due, self._pulse = time.monotonic(), Pulse()

    @property
    def _pipeline(self) -> Pipeline:
        return self._driver.pipeline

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
            step = self._model.layout.step
            self._due = max(self._due + step, now + step / 2)
            earlier = None if self._pipeline.hold == PAUSED else self._pipeline.hold
            self._apply("wait", reason=self._outer_hold() or earlier or "the source sends no samples")

        if feedback := self._listener.listen(now):
            self._shared.journal.put(["feedback", now, feedback.model_dump(exclude_defaults=True)])
        # Taking a model over costs milliseconds, and just after a command the next is furthest away.
        if self._pipeline.seq != seq and (content := self._new_models.newest()) and self._orders.adapting:
            self._adopt(content)
            self._configure()
        if stream := self._link.accept():
            self._connect(stream)
            self._pulse.missed()  # setting up for many channels takes its time, and nothing moves yet
        if self._link.stream:
            self._link.stream.observe(self._listener.label(now))

    def leave(self) -> None:
        self._apply("stop", reason=SHUTTING_DOWN)
        self._apply("wait", reason="")

    def _stop_if_stalled(self, now: float) -> None:
        """A stop could not have got through meanwhile, and an `arm` that waited may be meant no longer."""
        stalled, unsupervised = self._pulse.missed(), now - (self._shared.heartbeat.latest() or now) > STALL_SECONDS
        if self._pipeline.safety.stopped is None and (stalled or unsupervised):
            self._apply("stop", reason=STALLED if stalled else "the supervisor did not answer, so no stop could arrive")

    def _outer_hold(self) -> str | None:
        """A pause goes first, since the task tells it by the reason."""
        return PAUSED if self._orders.paused else self._link.problem

    def _decode(self, raw: Array, stamped: Array, now: float) -> None:
        assert self._map is not None
        rate = self._model.layout.rate
        received, gaps = self._clock.follow(stamped)
        places, long_gaps = room_for(len(received), *gaps, rate)
        samples, stamps, breaks = self._map(raw), received, long_gaps.tolist()
        if filled := int(places[-1]) + 1 - len(received):
            samples, stamps = spread(samples, places, places[-1] + 1), spread_stamps(received, places, rate)
        if breaks or self._clock.starting:
            self._flow.restart()
        late = self._flow.fault(len(received), received[-1], now, filled)
        hold, label = self._outer_hold() or late, self._listener.label(now)
        if (hold, label) != (self._pipeline.hold, self._pipeline.label):
            self._apply("conditions", hold=hold, label=pack_label(label))
        for start, stop in pairwise(sorted({0, *breaks, len(stamps)})):
            if start in breaks:
                self._apply("restart", cause="a gap or jump in the source's timestamps")
            piece, times = samples[start:stop], stamps[start:stop]
            self._shared.journal.put(["samples", now + (times[-1] - stamps[-1]), piece.tobytes(), times.tobytes()])
            for tick in self._pipeline.push(piece, times):
                self._send(tick.command, arrived=now)
                self._due = now + self._model.layout.step + _GRACE_SECONDS
                if tick.observation:
                    self._shared.frames.put(pack_observation(tick.observation))

    def _send(self, command: Command, arrived: float | None = None) -> None:
        self._publisher.send(command, self._model.layout.features.step_ms)
        now = time.monotonic()
        self._shared.journal.put(["commands", now, as_fields(command)])
        if arrived is not None:
            self._reporter.time_tick(now - arrived, self._flow.age)
        self._reporter.report(command, self._pipeline, self._orders, self._link, self._listener, now)

    def _apply(self, op: str, **arguments: Any) -> None:
        entry = {"op": op, **arguments}
        self._shared.journal.put(["inputs", time.monotonic(), entry])
        if command := self._driver.apply(entry):
            self._send(command)

    def _start(self, seq: int, stopped: str | None, origin: Origin) -> None:
        self._apply("start", model=self._digest, seq=seq, limbs=self._model.limbs)
        self._apply("origin", origin=origin)
        if self._orders.limits:
            self._apply("limits", limits=self._orders.limits)
        if stopped is None:
            self._apply("arm")
        else:
            self._apply("stop", reason=stopped)
        self._configure()

    def _obey(self, orders: Orders) -> None:
        if orders.stopped is not None:
            self._apply("stop", reason=orders.stopped)
        elif orders.arms > self._orders.arms:
            self._apply("arm")
        if orders.limits != self._orders.limits:
            self._apply("limits", limits=orders.limits)
        if orders.loaded > self._orders.loaded:
            self._adopt(self._shared.loaded.latest())
        self._orders = orders
        self._configure()

    def _configure(self) -> None:
        self._apply("configure", model=self._digest, adapting=self._orders.adapting, excluded=self._orders.excluded)

    def _adopt(self, content: bytes) -> None:
        self._model, self._digest = Model.from_bytes(content), digest(content)
        self._shared.in_use.put(content)

    def _connect(self, stream: Stream) -> None:
        """Check a stream against the session's layout, which the first stream sets unless a model has."""
        settings = self._settings
        if not self._digest:
            layout = choose_layout(stream.channels, stream.rate, settings)
            model = Model.untrained(layout, settings.task.limbs, settings.task.gated)
            self._shared.make_room(model)
            if dropped := layout.bands_dropped(settings.features):
                _log.warning(dropped)
            self._adopt(model.to_bytes())
            self._start(self._pipeline.seq, self._pipeline.safety.stopped, self._pipeline.origin)
        if not self._connected:
            labels = [channel.label for channel in stream.channels]
            require_known(settings.source.exclude, [*self._model.layout.channels, *labels])
        origin = self._pipeline.origin if self._connected else self._shared.origin
        if origin and stream.origin != origin:
            self._link.drop(f"the stream is {stream.origin}, but this session is {origin}; restart the daemon for it")
            return
        try:
            self._map = ChannelMap(
                stream.channels, stream.rate, self._model, settings.source, self._orders.excluded, self._map
            )
        except BadInput as error:
            self._link.drop(str(error))
            return
        self._clock = LiveClock(stream.rate, settings.source.jitter_ms / 1000)
        self._flow, self._connected = Flow(stream.rate, self._model.layout.step), True
        self._apply("origin", origin=stream.origin, source=stream.name)
        self._apply("restart", cause="connecting to the source")
        _log.info(CONNECTED, name=stream.name, origin=stream.origin, channels=len(stream.channels), rate=stream.rate)
        inputs = set(self._model.layout.channels) - set(self._orders.excluded)
        _log.info(inputs_in_words(stream.channels, inputs, settings.source))
        if self._map.notice:
            _log.warning(self._map.notice)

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
