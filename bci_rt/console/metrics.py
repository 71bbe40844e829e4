"""The status as Prometheus metrics."""

from collections.abc import Container, Iterable, Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bci_rt.console.feed import Feed
from bci_rt.decoding.health import Advice
from bci_rt.model.values import BaselineState, Status

# Name, where it stands in the status, its factor, and what it means.
_GAUGES = [
    ("adapting", "adapting", 1, "Whether learning is on"),
    ("model_version", "model", 1, "The model in use; 0 is untrained"),
    ("factors", "factors", 1, "Factors of the model in use"),
    ("strength", "strength", 1, "Strength of its penalty"),
    ("sparsity", "sparsity", 1, "Share of the channels that it drops"),
    ("cosine", "cosine", 1, "Validated cosine on the last block"),
    ("tick_seconds", "tick_ms.median", 1e-3, "Median time from samples to command, over 100 ticks"),
    ("tick_max_seconds", "tick_ms.max", 1e-3, "Longest time from samples to command, over 100 ticks"),
    ("data_age_seconds", "data_age_ms", 1e-3, "Delay of the newest sample beyond the quickest delivery"),
    ("lost_share", "recent_lost_share", 1, "Share of the last minute's samples that were lost"),
    ("update_seconds", "learner.update_seconds", 1, "Duration of the last update"),
    ("backlog_frames", "learner.backlog_frames", 1, "Frames that the learner has not taken in"),
    ("health", "health.figure", 1, "How well the model fits its user, from 0 to 1"),
    ("health_signal", "health.signal", 1, "How closely the features match the calibration's"),
    ("health_control", "health.control", 1, "Share of the time in motion that was spent in good reaches"),
    ("baseline_seconds_left", "baseline.seconds_left", 1, "Time until the baseline ends"),
    ("inferred_seconds", "learner.seconds_inferred", 1, "Signal that was learned in use"),
]
_COUNTERS = [
    ("ticks", "seq", 1, "Commands sent"),
    ("updates", "learner.updates", 1, "Models learned"),
    ("failed_updates", "learner.failed_updates", 1, "Updates that failed"),
    ("models_refused", "learner.models_refused", 1, "Models that were clearly worse than the one in use"),
    ("labels_dropped", "learner.labels_dropped", 1, "Labels dropped as outliers"),
    ("frames_dropped", "learner.frames_dropped", 1, "Frames that the learner dropped"),
    ("feedback_malformed", "feedback.malformed", 1, "Feedback messages that broke the protocol"),
    ("feedback_late", "feedback.late", 1, "Feedback messages that waited too long"),
    ("recording_entries_lost", "recording.entries_lost", 1, "Entries that never reached the disk"),
    ("application_restarts", "restarts.application", 1, "Restarts of the application process"),
    ("adaptation_restarts", "restarts.adaptation", 1, "Restarts of the adaptation process"),
]


class Metrics(Collector):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed

    def collect(self) -> Iterator[Metric]:
        live = self._feed.live()
        yield GaugeMetricFamily("bci_rt_up", "Whether commands are going out", bool(live and live["command"]))
        if live is None:
            return
        status = live["status"]
        yield _flags("status", "status", "1 for the present status", get_args(Status), [status["status"]])
        yield _flags("engaged", "limb", "1 for a limb that is engaged", status["task"]["limbs"], status["engaged"])
        on = [name for name, value in status["switches"].items() if value]
        yield _flags("switch", "limb", "1 for a switch that is on", status["switches"], on)
        baseline, advice = status["baseline"]["state"], status["health"]["advice"]
        yield _flags("baseline", "state", "1 for the baseline's state", get_args(BaselineState), [baseline])
        yield _flags("health_advice", "advice", "1 for the present advice", get_args(Advice), [advice])
        for family, figures in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for name, place, factor, meaning in figures:
                value = status
                for key in place.split("."):
                    value = (value or {}).get(key)
                if value is not None:
                    yield family(f"bci_rt_{name}", meaning, value * factor)


def _flags(name: str, label: str, meaning: str, choices: Iterable[str], chosen: Container[str]) -> Metric:
    family = GaugeMetricFamily(f"bci_rt_{name}", meaning, labels=[label])
    for choice in choices:
        family.add_metric([choice], choice in chosen)
    return family
