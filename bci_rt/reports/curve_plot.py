"""Learning curves, drawn."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from bci_rt.reports.page import COLOURS
from bci_rt.study.curves import LEARNERS
from bci_rt.study.outcome import Point

_STYLES = {"default": ("o-", COLOURS[0]), "papers": ("s--", COLOURS[1]), "ridge": ("^:", "#666666")}


def draw_curves(plot: Axes, points: Sequence[Point], score: str) -> None:
    """Draw one field of the points against their seconds, with a line for each learner."""
    for order, (learner, title) in enumerate(LEARNERS.items()):
        own = [point for point in points if point.learner == learner]
        if own:
            line, colour = _STYLES[learner]
            seconds, scores = [point.seconds for point in own], [getattr(point, score) for point in own]
            plot.plot(seconds, scores, line, color=colour, markersize=4, label=title, zorder=5 - order)
    plot.set_xlabel("Seconds of calibration")
    plot.set_xlim(left=0)
    plot.grid(axis="y", color="#e6e9ee")
