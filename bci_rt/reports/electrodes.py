"""Electrodes on their map, and the part of a study's report that is about choosing them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bci_rt.arrays import Array
from bci_rt.model.layout import Layout
from bci_rt.recordings.positions import Positions, electrode_names
from bci_rt.reports.page import COLOURS, image, table, tag

_CURVE = """The electrodes were ranked on the calibration alone. For each number, the default learner was calibrated
again on the best ones, under their own reference, and tested on the same test data."""
_CHOICE = """For a model on such a set, give --electrodes {count} to replay or rebuild. An electrode with no influence
can be chosen because it keeps the common average close to that of all electrodes."""


def draw_map(plot: Axes, positions: Positions, layout: Layout, percents: Array, filled: Array) -> None:
    """Colour the `filled` electrodes by their influence, and leave the others hollow."""
    x, y = positions.places.T
    size, largest = min(520, 66_000 / len(filled)), percents.max() or 1
    plot.scatter(x[~filled], y[~filled], size, "white", edgecolors="#b8c0ca")
    dots = plot.scatter(x[filled], y[filled], size, percents[filled], cmap="cividis_r", vmin=0, vmax=largest)
    for name, place, percent, shown in zip(electrode_names(layout), positions.places, percents, filled, strict=True):
        colour = "#77808c" if not shown else "white" if percent > 0.45 * largest else "black"
        plot.annotate(name, place, ha="center", va="center", fontsize=6.5, color=colour)
    plot.set_aspect("equal", "datalim")
    plot.margins(0.08)
    plot.set_axis_off()
    plot.figure.colorbar(dots, ax=plot, label="Influence (%)", shrink=0.8)


def electrode_parts(found: dict[str, Any], layout: Layout, positions: Positions) -> list[str]:
    """`found` is a study's summary of the electrodes."""
    per_stream = " of each stream" if found["ranking"][0]["stream"] else ""
    forms = ("{electrodes}", "{correlation:.3f}", "{cosine_mean:.3f}", "{rmse:.3g}")
    cells = [[form.format(**point) for form in forms] for point in found["curve"]]
    return [
        tag("h2", "Score against the number of electrodes"),
        tag("p", _CURVE),
        image(_against_count(found, f"Electrodes{per_stream}"), "Correlation and cosine by the number of electrodes"),
        table([f"Electrodes{per_stream}", "r", "Mean cosine", "RMSE"], cells),
        tag("h2", f"The best {found['count']} electrodes{per_stream}"),
        tag("p", _CHOICE.format(**found)),
        image(_choice(found, layout, positions), "The chosen electrodes on the map"),
        tag("pre", ", ".join(found["chosen"])),
    ]


def _against_count(found: dict[str, Any], axis_label: str) -> Figure:
    figure = Figure((9.5, 3.2), layout="constrained")
    counts = [point["electrodes"] for point in found["curve"]]
    scores = {"correlation": "Correlation", "cosine_mean": "Mean cosine"}
    for plot, (score, label) in zip(figure.subplots(1, 2), scores.items(), strict=True):
        plot.plot(counts, [point[score] for point in found["curve"]], "o-", color=COLOURS[0], markersize=4)
        plot.axvline(found["count"], color=COLOURS[1], linestyle="--", linewidth=1, label="on the map")
        plot.set_xscale("log", base=2)
        plot.set_xticks(counts, map(str, counts))
        plot.set(xlabel=axis_label, ylabel=label)
        plot.grid(axis="y", color="#e6e9ee")
    plot.legend(loc="lower right")
    return figure


def _choice(found: dict[str, Any], layout: Layout, positions: Positions) -> Figure:
    figure = Figure((9.5, 4.7), layout="constrained")
    influence = {row["channel"]: row["influence"] for row in found["ranking"]}
    percents = 100 * np.array([influence[label] for label in layout.channels])
    plot = figure.subplots()
    draw_map(plot, positions, layout, percents, np.isin(layout.channels, found["chosen"]))
    plot.set_title(f"{positions.caption}. Hollow electrodes are not chosen.", fontsize=9)
    return figure
