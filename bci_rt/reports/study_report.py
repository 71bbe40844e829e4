"""A study's report, with its numbers beside it as CSV and JSON."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bci_rt.files import atomic_write
from bci_rt.model.layout import Layout
from bci_rt.recordings.positions import Positions
from bci_rt.reports.electrodes import electrode_parts
from bci_rt.reports.page import COLOURS, image, legend_entries, plot_style, table, tag, write_page
from bci_rt.study.curves import LEARNERS, curve_table
from bci_rt.study.methods import AUTOMATIC, RIDGE
from bci_rt.study.outcome import POINT_KEYS, Point
from bci_rt.study.run import Results

_TRACE_SECONDS, _MOST_TRACES = 60, 9
_STYLES = {"default": ("o-", COLOURS[0]), "papers": ("s--", COLOURS[1]), "ridge": ("^:", "#666666")}
_INTRODUCTION = """{names}: {channels} channels. Each of {count} models was calibrated on the first
{calibration_seconds:g} s of clean, labelled signal, and tested frozen on the {test_seconds:g} s that follow."""
_RECOMMENDED = """This is the sparsest model that is about as good as the best. It was chosen on the test data, so its
score is a little too high. The scores of the default and of automatic strength do not have this bias."""
_CURVES = """Each learner was frozen after the given seconds of calibration, and tested on the same test data.
The papers' learner has automatic strength and no prior. Ridge has a cross-validated strength.
The table gives the correlation and, in brackets, the share of the channels dropped."""
_FACTORS = """A dot marks the number that each method chose without the test data. Methods that are mathematically
the same lie on top of each other."""
_TESTS = """p is from a two-sided, paired Wilcoxon test against no penalty, on the mean cosines of {stretches}
consecutive stretches. Bonferroni corrects for {comparisons} comparisons."""
Row = dict[str, Any]


def write_report(results: Results, folder: Path, layout: Layout, positions: Positions) -> Path:
    summary, rows = results.summary, results.summary["models"]
    _write_csv(folder / "results.csv", list(rows[0]), rows)
    _write_csv(folder / "curves.csv", POINT_KEYS, summary["curves"])
    with atomic_write(folder / "results.json") as file:
        file.write(json.dumps(summary, indent=1).encode())
    main = main_rows(summary)
    modes = dict.fromkeys(row["mode"] for row in rows if row["method"] == "PREW-NPLS")
    with_factors = [row["name"] for row in main if row["method"] != RIDGE]
    curve_header, *curve_rows = curve_table(results.learning)
    with plot_style():
        parts = [
            tag("p", _INTRODUCTION.format(names=", ".join(summary["recordings"]), count=len(rows), **summary)),
            tag("h2", f"Recommended: {summary['recommended']}"),
            tag("p", _RECOMMENDED),
            tag("pre", summary["settings"]),
            _table(main),
            tag("h2", "Learning curves"),
            tag("p", _CURVES),
            image(_learning(results.learning), "Correlation, cosine and sparsity by seconds of calibration"),
            table(curve_header, curve_rows),
            *(electrode_parts(summary["electrodes"], layout, positions) if summary["electrodes"] else []),
            tag("h2", "Cosine and sparsity against strength"),
            tag("p", "The line is the median over the test ticks, and the band spans the quartiles."),
            *(image(_against_strength(rows, mode), f"Cosine and sparsity by strength, {mode} mode") for mode in modes),
            tag("h2", "Correlation and error against the number of factors"),
            tag("p", _FACTORS),
            image(_against_factors(results, with_factors), "Correlation and RMSE by factor count"),
            tag("h2", "Predicted and real"),
            image(_traces(results), "The recommended model's prediction and the target over time"),
            tag("h2", "All models"),
            tag("p", _TESTS.format(stretches=summary["stretches"], comparisons=len(rows) - 1)),
            _table(rows),
        ]
    write_page(folder / "report.html", "Pseudo-online study", parts)
    return folder / "report.html"


def main_rows(summary: dict[str, Any]) -> list[Row]:
    """Of the grid's penalised models, keep only the recommended one."""
    return [row for row in summary["models"] if row["method"] != "PREW-NPLS" or row["name"] == summary["recommended"]]


def _write_csv(path: Path, columns: Sequence[str], rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows(rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def _table(rows: list[Row]) -> str:
    header = ["Model", "Factors", "Sparsity", "Mean cosine", "Median", "Quartiles", "r", "RMSE", "p", "Bonferroni"]
    forms = ["{name}", "{factors}", "{sparsity:.0%}", "{cosine_mean:.3f}", "{cosine_median:.3f}"]
    forms += ["{cosine_q1:.2f} to {cosine_q3:.2f}", "{correlation:.3f}", "{rmse:.3g}"]
    cells = []
    for row in rows:
        tests = ["" if row[key] is None else f"{row[key]:.2g}" for key in ("p", "p_bonferroni")]
        cells.append([form.format(**row) for form in forms] + tests)
    return table(header, cells)


def _with_legend(figure: Figure, columns: int) -> Figure:
    figure.legend(*legend_entries(figure.axes), loc="outside lower center", ncols=columns)
    return figure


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


def _learning(points: list[Point]) -> Figure:
    figure = Figure((9.5, 3.4), layout="constrained")
    scores = {"correlation": "Correlation", "cosine_mean": "Mean cosine", "sparsity": "Channels dropped"}
    axes = figure.subplots(1, len(scores))
    for plot, (score, label) in zip(axes, scores.items(), strict=True):
        draw_curves(plot, points, score)
        plot.set_ylabel(label)
    axes[-1].set_ylim(-0.04, 1.04)
    axes[-1].yaxis.set_major_formatter(PercentFormatter(1))
    return _with_legend(figure, columns=3)


def _against_strength(rows: list[Row], mode: str) -> Figure:
    swept = [row for row in rows if row["method"] == "PREW-NPLS" and row["mode"] == mode]
    penalties = list(dict.fromkeys(row["penalty"] for row in swept))
    figure = Figure((9.5, 5), layout="constrained")
    axes = figure.subplots(2, len(penalties), sharex="col", sharey="row", squeeze=False, height_ratios=[3, 2])
    for (top, bottom), penalty in zip(axes.T, penalties, strict=True):
        own = sorted([rows[0], *(row for row in swept if row["penalty"] == penalty)], key=lambda row: row["strength"])
        strength, median, q1, q3, sparsity = (
            [row[key] for row in own] for key in ("strength", "cosine_median", "cosine_q1", "cosine_q3", "sparsity")
        )
        top.fill_between(strength, q1, q3, color=COLOURS[0], alpha=0.2, linewidth=0)
        top.plot(strength, median, ".-", color=COLOURS[0], label="fixed strength")
        top.axhline(median[0], color="black", linestyle=":", linewidth=1, label="no penalty")
        bottom.plot(strength, 100 * np.array(sparsity), ".-", color=COLOURS[0])
        for row in rows:
            if (row["method"], row["penalty"], row["mode"]) == (AUTOMATIC, penalty, mode):
                top.plot(row["strength"], row["cosine_median"], "D", color=COLOURS[1], label="automatic")
                bottom.plot(row["strength"], 100 * row["sparsity"], "D", color=COLOURS[1])
        top.set_title(f"{penalty.upper()} by {mode}")
        bottom.set(xlabel="Strength", ylim=(-4, 100))
    axes[0, 0].set_ylabel("Cosine")
    axes[1, 0].set_ylabel(f"{mode.capitalize()} slices dropped (%)")
    return _with_legend(figure, columns=3)


def _against_factors(results: Results, names: list[str]) -> Figure:
    figure = Figure((9.5, 3.8), layout="constrained")
    axes = figure.subplots(1, 2)
    shown = [outcome for outcome in results.outcomes if outcome.facts["name"] in names]
    for index, outcome in enumerate(shown):
        style = {"color": COLOURS[index % len(COLOURS)], "linestyle": ["-", "--", "-."][index % 3], "marker": "o"}
        for plot, curve in zip(axes, outcome.curves, strict=True):
            chosen = [outcome.facts["factors"] - 1] if outcome.facts["factors"] else []
            plot.plot(np.arange(1, len(curve) + 1), curve, markevery=chosen, label=outcome.facts["name"], **style)
    for plot, label in zip(axes, ("Correlation", "RMSE"), strict=True):
        plot.set(xlabel="Factors", ylabel=label)
        plot.locator_params("x", integer=True)
    return _with_legend(figure, columns=4)


def _traces(results: Results) -> Figure:
    test, summary = results.test, results.summary
    (outcome,) = (each for each in results.outcomes if each.facts["name"] == summary["recommended"])
    ticks = test.ends - test.ends[0]
    shown = ticks < _TRACE_SECONDS / summary["step"]
    count = min(_MOST_TRACES, test.targets.shape[1])
    figure = Figure((9.5, 1 + 1.3 * count), layout="constrained")
    axes = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for output, plot in enumerate(axes):
        for label, values, colour in (("real", test.targets, "black"), ("predicted", outcome.predicted, COLOURS[1])):
            trace = np.full(ticks[shown][-1] + 1, np.nan)  # ticks that were not scored stay blank
            trace[ticks[shown]] = values[shown, output]
            plot.plot(np.arange(len(trace)) * summary["step"], trace, color=colour, linewidth=1.2, label=label)
        plot.set_ylabel(f"{summary['limb']} {output + 1}")
    axes[-1].set_xlabel("Seconds into the test")
    return _with_legend(figure, columns=2)
