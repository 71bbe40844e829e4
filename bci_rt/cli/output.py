"""Printing. Results go to stdout; notices and progress go to stderr. Users' text is never markup."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bci_rt.text import printable


def notice(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False), flush=True)


def print_rows(rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns. Rows whose last cell is None are left out."""
    cells = [[printable(cell) for cell in row] for row in rows if row[-1] is not None]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def number(value: float | None, form: str = ".2f", unit: str = "") -> str:
    return "n/a" if value is None else format(value, form) + unit


def model_line(summary: dict[str, Any]) -> str:
    if not summary.get("model"):
        return "untrained"
    return (
        "version {model}, from {seconds_learned:g} s: {factors} factors, strength {strength:.3g}, "
        "{sparsity:.0%} of the channels dropped"
    ).format(**summary)


def score_rows(scores: dict[str, Any]) -> list[tuple[str, str | None]]:
    rows: list[tuple[str, str | None]] = []
    if scores["pearson"]:
        cosine = {key: number(value) for key, value in scores["cosine"].items()}
        rows += [
            ("Pearson r", "  ".join(map(number, scores["pearson"]))),
            ("Cosine", "mean {mean}, median {median}, quartiles {q1} to {q3}".format(**cosine)),
        ]
    if "f_score" in scores:
        alone = scores.get("gate_alone", {}).get("error_blocks_per_minute")
        rows += [
            ("States", f"accuracy {number(scores['accuracy'])}, F-score {number(scores['f_score'])}"),
            ("State latency", number(scores["switch_latency"], unit=" s")),
            ("Error blocks", f"{number(scores['error_blocks_per_minute'], '.1f')} a minute"),
            ("  gate alone", None if alone is None else f"{alone:.1f} a minute"),
        ]
    return rows + [(f"Switch {name}", _flips(own)) for name, own in scores["switches"].items()]


def _flips(scores: dict[str, Any]) -> str:
    found = "{found} of {attempts} attempts found".format(**scores)
    found += f", after {scores['latency']:.2f} s in the median" if scores["found"] else ""
    return f"{found}; false flips: {scores['false_flips']} ({number(scores['false_flips_per_minute'])} a minute)"


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float, float], None]]:
    """Yield a function of (what, done, total). Without a terminal, it prints nothing."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None)
        yield lambda what, done, total: bar.update(task, description=what, completed=done, total=total)
