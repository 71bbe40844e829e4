"""The figures of a session's report."""

from collections.abc import Sequence
from typing import get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bci_rt.arrays import true_stretches
from bci_rt.model.values import Status
from bci_rt.recordings.event_names import is_bad
from bci_rt.reports.page import COLOURS, legend_entries
from bci_rt.reports.session_summary import LOSS_SECONDS, SessionSummary
from bci_rt.task.reaching import RECENT_TRIALS

BLUE, AMBER, GREEN, PINK, SKY, RED, BLACK, GREY = COLOURS
_KINDS = {"assisted": (AMBER, "Assisted"), "unassisted": (SKY, "Unassisted"), "test": (BLUE, "Test")}
_HEALTH_PARTS = {
    "signal": ("+:", GREEN, "Signal"),
    "control": ("x:", PINK, "Control"),
    "figure": (".-", BLUE, "Health"),
}


def course(summary: SessionSummary) -> Figure:
    """Draw the learning curve, the success, the health, the status and the losses over the session's time."""
    figure = Figure((10, 8.5), layout="constrained")
    heights = (3, 3, 2, 1.3 + 0.3 * len(summary.switches), 1.3)
    cosine, success, health, status, lost = figure.subplots(5, sharex=True, height_ratios=heights)
    for start, stop, text in summary.marks:
        for axes in (cosine, success) if is_bad(text) else ():
            axes.axvspan(start, stop, color=RED, alpha=0.1, linewidth=0, label="Undone, or\nmarked as bad")
    _cosine(cosine, summary)
    _success(success, summary)
    _health(health, summary)
    _finish(cosine, success, health, f"Hits among the\nlast {RECENT_TRIALS} trials")
    _status(status, summary)
    shares = summary.lost[:, 0] / summary.lost[:, 1]
    lost.stairs(shares, LOSS_SECONDS * np.arange(len(shares) + 1), fill=True, color=RED)
    lost.set(ylabel="Samples\nlost", ylim=(0, max(0.01, 1.1 * shares.max(initial=0))))
    lost.yaxis.set_major_formatter(PercentFormatter(1))
    lost.set(xlabel="Seconds of signal", xlim=(0, max(1, summary.duration)))
    return figure


def _finish(cosine: Axes, success: Axes, health: Axes, success_label: str) -> None:
    """Give the plots of cosine, success and health their axes and legends."""
    cosine.set(ylabel="Cosine on\nunseen signal", ylim=(min(-0.05, cosine.get_ylim()[0]), 1))
    success.set(ylabel=success_label, ylim=(-0.05, 1.05))
    success.yaxis.set_major_formatter(PercentFormatter(1))
    health.set(ylabel="Health", ylim=(-0.05, 1.05))
    for axes in (cosine, success, health):
        handles, labels = legend_entries([axes])
        if handles:
            axes.legend(handles, labels, loc="center left", bbox_to_anchor=(1, 0.5))


def _cosine(axes: Axes, summary: SessionSummary) -> None:
    for kept, style, colour, label in ((True, ".-", BLUE, "Models"), (False, "x", GREY, "Models undone")):
        points = [(m["at"], m["cosine"]) for m in summary.models if m["kept"] == kept and m["cosine"] is not None]
        if points:
            axes.plot(*np.array(points).T, style, color=colour, label=label)
    axes.axhline(0, color=GREY, linewidth=0.6)


def _success(axes: Axes, summary: SessionSummary) -> None:
    for kind, (colour, title) in _KINDS.items():
        own = [(at, each.hit) for at, each in summary.outcomes if each.kind == kind and each.is_reach]
        if own:
            times, hits = np.array(own).T
            recent = [hits[max(0, index + 1 - RECENT_TRIALS) : index + 1].mean() for index in range(len(hits))]
            axes.plot(times, recent, ".", color=colour, label=title)
            if (chance := summary.tallies[kind].chance) is not None:
                axes.plot(times[[0, -1]], [chance] * 2, "--_", color=BLACK, linewidth=1, label="Chance")


def _health(axes: Axes, summary: SessionSummary) -> None:
    for part, (style, colour, title) in _HEALTH_PARTS.items():
        points = [(at, value) for at, health in summary.health if (value := getattr(health, part)) is not None]
        if points:
            axes.plot(*np.array(points).T, style, color=colour, label=title)


def _status(axes: Axes, summary: SessionSummary) -> None:
    rows = {name.capitalize(): summary.statuses == name for name in get_args(Status)}
    rows["Learning on"] = summary.adapting
    bars = [*zip(rows.values(), (BLUE, AMBER, BLACK, GREEN), strict=True)]
    bars += [(each.on, PINK) for each in summary.switches.values()]
    for place, (when, colour) in enumerate(bars):
        edges = true_stretches(when)
        spans = [(summary.times[a], summary.times[b - 1] - summary.times[a] + summary.step) for a, b in edges]
        axes.broken_barh(spans, (place - 0.35, 0.7), color=colour, linewidth=0.5)
    axes.set_yticks(range(len(bars)), [*rows, *(f"{name} on" for name in summary.switches)])
    axes.set_ylim(len(bars) - 0.5, -0.5)


def trend(summaries: Sequence[SessionSummary]) -> Figure:
    """Draw some sessions of one participant and origin by their dates."""
    figure = Figure((10, 6.5), layout="constrained")
    success, cosine, health = figure.subplots(3, sharex=True)
    dates = np.array([summary.session.started.replace(tzinfo=None) for summary in summaries])

    def line(axes: Axes, values: list[float | None], style: str, colour: str, label: str) -> None:
        if known := [index for index, value in enumerate(values) if value is not None]:
            axes.plot(dates[known], np.array(values, float)[known], style, color=colour, label=label)

    for kind, (colour, title) in _KINDS.items():
        tallies = [summary.tallies.get(kind) for summary in summaries]
        line(success, [tally.hits / tally.trials if tally else None for tally in tallies], "o-", colour, title)
    tests = [summary.tallies.get("test") for summary in summaries]
    line(success, [tally.chance if tally else None for tally in tests], "_--", BLACK, "Chance in the test")
    line(cosine, [summary.session.row()["cosine"] for summary in summaries], "o-", BLUE, "Last model")
    line(health, [summary.median_health for summary in summaries], "o-", BLUE, "Session's median")
    _finish(cosine, success, health, "Hits")
    health.xaxis.set_major_locator(locator := AutoDateLocator())
    health.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return figure
