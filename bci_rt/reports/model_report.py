"""What a model has learned: its influence over time, band and channel."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bci_rt.files import require_new
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.readout import Readout
from bci_rt.recordings.positions import Positions, electrode_positions
from bci_rt.reports.electrodes import draw_map
from bci_rt.reports.page import COLOURS, image, plot_style, tag, write_page

_INTRODUCTION = """Version {model.version}, from {model.seconds:.0f} s of signal. It uses {used} of {all} electrodes.
The influence of a time, band or channel is its share of the absolute, standardised coefficients. A large influence
shows that the decoder relies on it, which can also be to cancel noise."""


def write_model_report(model: Model, path: Path, positions_file: Path | None) -> None:
    require_new(path)
    layout = model.layout
    positions = electrode_positions(layout, positions_file)
    parts = [tag("p", _INTRODUCTION.format(model=model, used=len(model.channels_used), all=len(layout.channels)))]
    with plot_style():
        for name, readout in model.named_readouts.items():
            parts += [
                tag("h2", f"{name}: {readout.fit.factors} factors, strength {readout.fit.strength:.3g}"),
                image(_influence(readout, layout, positions), f"Influence by time, band and channel for {name}"),
            ]
    write_page(path, "What the model has learned", parts)


def _influence(readout: Readout, layout: Layout, positions: Positions) -> Figure:
    by_time, by_band, by_channel = (100 * shares for shares in readout.influence())
    figure = Figure((9.5, 7), layout="constrained")
    axes = figure.subplot_mosaic([["time", "band"], ["map", "map"]], height_ratios=[1, 2])
    axes["time"].bar(layout.step * (np.arange(-len(by_time), 0) + 0.5), by_time, 0.8 * layout.step, color=COLOURS[0])
    axes["time"].set(xlabel="Time from the command (s)", ylabel="Influence (%)")
    axes["band"].bar(range(len(by_band)), by_band, color=COLOURS[0])
    axes["band"].set_xticks(range(len(by_band)), [f"{band:g}" for band in layout.bands], fontsize=8)
    axes["band"].set_xlabel("Band (Hz)")
    draw_map(axes["map"], positions, layout, by_channel, by_channel > 0)
    axes["map"].set_title(f"{positions.caption}. Hollow electrodes are dropped.", fontsize=9)
    return figure
