"""Replayed commands as CSV."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bci_rt.decoding.pipeline import Tick
from bci_rt.effector.publisher import axis_labels
from bci_rt.files import atomic_write
from bci_rt.model.model import Model
from bci_rt.model.values import Label
from bci_rt.offline.replay import Watcher
from bci_rt.text import inert


@contextmanager
def command_table(path: Path, model: Model) -> Iterator[Watcher]:
    """Write one row per tick. The file appears only if the replay runs to its end."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        table = csv.writer(text)
        vectors = [f"{part}_{axis}" for part in ("output", "delta", "target") for axis in axis_labels(model.limbs)]
        chances = [f"p_{state}" for state in model.states]
        columns = ["seq", "t", "part", "status", "reason", "model", "state", "true_state", *chances, *vectors]
        table.writerow([*columns, *(f"switch_{name}" for name in model.switches)])

        def write(tick: Tick, label: Label | None, scored: bool) -> None:
            command = tick.command
            row = [command.seq, command.t, "test" if scored else "train", command.status, command.reason]
            row += [command.model, inert(command.state), inert(label.state) if label else ""]
            row += command.probabilities.values()
            row += [entry for part in (command.output, command.delta) for limb in part.values() for entry in limb]
            for limb, size in model.limbs.items():
                row += label.target if label and label.state == limb else [""] * size
            table.writerow([*row, *map(int, command.switches.values())])

        try:
            yield write
        finally:
            text.detach()
