"""The figures of a session's report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bci_rt.recordings.event_names import is_bad
from bci_rt.reports.page import COLOURS
from bci_rt.reports.session_summary import LOSS_SECONDS, STATUSES, SessionSummary
from bci_rt.settings import IDLE

BLUE, AMBER, GREEN, PINK, SKY, RED, BLACK, GREY = COLOURS
_KINDS = {"assisted": (AMBER, "Assisted"), "unassisted": (SKY, "Unassisted"), "test": (BLUE, "Test")}
_RECENT = 10  # trials
_BESIDE = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}


def course(account: SessionSummary) -> Figure:
    """Draw the learning curve, the success, the status and the losses over the session's time."""
    figure = Figure((10, 7), layout="constrained")
    cosine, success, status, lost = figure.subplots(4, sharex=True, height_ratios=(3, 3, 1.3, 1.3))
    for start, stop, text in account.marks:
        for axes in (cosine, success) if is_bad(text) else ():
            axes.axvspan(start, stop, color=RED, alpha=0.1, linewidth=0, label="Undone, or\nmarked as bad")
    _cosine(cosine, account)
    _success(success, account)
    _status(status, account)
    shares = account.lost[:, 0] / account.lost[:, 1]
    lost.stairs(shares, LOSS_SECONDS * np.arange(len(shares) + 1), fill=True, color=RED)
    lost.set(ylabel="Samples\nlost", ylim=(0, max(0.01, 1.1 * shares.max(initial=0))))
    lost.yaxis.set_major_formatter(PercentFormatter(1))
    lost.set(xlabel="Seconds of signal", xlim=(0, max(1, account.duration)))
    for axes in (cosine, success):
        if entries := dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True)):
            axes.legend(entries.values(), entries.keys(), **_BESIDE)
    return figure


def _cosine(axes: Axes, account: SessionSummary) -> None:
    for kept, style, colour, label in ((True, ".-", BLUE, "Models"), (False, "x", GREY, "Models undone")):
        points = [(m["at"], m["cosine"]) for m in account.models if m["kept"] == kept and m["cosine"] is not None]
        if points:
            axes.plot(*np.array(points).T, style, color=colour, label=label)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(ylabel="Cosine on\nunseen signal", ylim=(min(-0.05, axes.get_ylim()[0]), 1))


def _success(axes: Axes, account: SessionSummary) -> None:
    for kind, (colour, title) in _KINDS.items():
        own = [(at, each.hit) for at, each in account.outcomes if each.kind == kind and each.state != IDLE]
        if own:
            times, hits = np.array(own).T
            recent = [hits[max(0, index + 1 - _RECENT) : index + 1].mean() for index in range(len(hits))]
            axes.plot(times, recent, ".", color=colour, label=title)
            if (chance := account.tallies[kind].chance) is not None:
                axes.plot(times[[0, -1]], [chance] * 2, "--_", color=BLACK, linewidth=1, label="Chance")
    axes.set(ylabel=f"Hits among the\nlast {_RECENT} trials", ylim=(-0.05, 1.05))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _status(axes: Axes, account: SessionSummary) -> None:
    rows = {name.capitalize(): account.statuses == index for index, name in enumerate(STATUSES)}
    rows["Learning on"] = account.adapting
    step = account.settings.features.step_ms / 1000
    for place, (when, colour) in enumerate(zip(rows.values(), (BLUE, AMBER, BLACK, GREEN), strict=True)):
        edges = np.flatnonzero(np.diff(np.concatenate([[0], when, [0]]))).reshape(-1, 2)
        spans = [(account.times[a], account.times[b - 1] - account.times[a] + step) for a, b in edges]
        axes.broken_barh(spans, (place - 0.35, 0.7), color=colour, linewidth=0.5)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set_ylim(len(rows) - 0.5, -0.5)


def trend(accounts: Sequence[SessionSummary]) -> Figure:
    """Draw some sessions of one participant and origin by their dates."""
    figure = Figure((10, 5), layout="constrained")
    success, cosine = figure.subplots(2, sharex=True)
    dates = np.array([account.session.started.replace(tzinfo=None) for account in accounts])

    def line(axes: Axes, values: list[float | None], style: str, colour: str, label: str) -> None:
        if known := [index for index, value in enumerate(values) if value is not None]:
            axes.plot(dates[known], np.array(values, float)[known], style, color=colour, label=label)

    for kind, (colour, title) in _KINDS.items():
        tallies = [account.tallies.get(kind) for account in accounts]
        line(success, [tally.hits / tally.trials if tally else None for tally in tallies], "o-", colour, title)
    tests = [account.tallies.get("test") for account in accounts]
    line(success, [tally.chance if tally else None for tally in tests], "_--", BLACK, "Chance in the test")
    line(cosine, [account.session.row()["cosine"] for account in accounts], "o-", BLUE, "Last model")
    success.set(ylabel="Hits", ylim=(-0.05, 1.05))
    success.yaxis.set_major_formatter(PercentFormatter(1))
    cosine.set(ylabel="Cosine on\nunseen signal", ylim=(min(-0.05, cosine.get_ylim()[0]), 1))
    cosine.xaxis.set_major_locator(locator := AutoDateLocator())
    cosine.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    for axes in (success, cosine):
        if axes.lines:
            axes.legend(**_BESIDE)
    return figure
