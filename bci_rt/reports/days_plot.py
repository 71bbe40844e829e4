"""The plot of hits by day that `demo --days` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bci_rt.files import atomic_write
from bci_rt.reports.page import COLOURS, plot_style

BLUE, AMBER, *_, GREY = COLOURS
_LINES = {  # the markers differ in size, so that equal results do not hide each other
    "frozen": {"label": "Frozen", "color": GREY, "marker": "s", "markersize": 10, "linestyle": ":"},
    "baseline": {"label": "A daily baseline", "color": AMBER, "marker": "D", "markersize": 7, "linestyle": "--"},
    "learning": {"label": "A daily baseline, and learning in use", "color": BLUE, "marker": "o", "markersize": 5},
}


def write_days_plot(path: Path, arms: Mapping[str, Sequence[Mapping[str, Any]]], conditions: str) -> None:
    """Write a PNG file. `conditions` says what changed from day to day."""
    with plot_style(), atomic_write(path) as file:
        figure = Figure((8, 4), layout="constrained")
        axes = figure.subplots()
        for name, days in arms.items():
            style: Any = _LINES[name]
            axes.plot([day["day"] for day in days], [day["hits"] / day["trials"] for day in days], **style)
        figure.suptitle("A simulated user, with one calibration and no labels after it", fontweight="bold")
        axes.set_title(conditions, fontsize="medium")
        axes.set(xlabel="Days since the calibration", ylabel="Targets hit", ylim=(-0.05, 1.05))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        figure.legend(loc="outside lower center", ncols=len(arms))
        figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
