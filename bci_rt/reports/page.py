"""Self-contained HTML pages with figures."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bci_rt.files import atomic_write

# Okabe and Ito's colours, which stay apart under every common kind of colour blindness.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999"]
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem } img { max-width: 100% } p { max-width: 48rem }
pre { background: #f1f4f8; padding: 1rem; border-radius: 6px; user-select: all; white-space: pre-wrap }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; width: 100% }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #dde3ea; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
.words :is(th, td) { text-align: left; vertical-align: top }
.words td:last-child { white-space: pre-wrap; overflow-wrap: anywhere; width: 100% }
h1, h2, p { overflow-wrap: anywhere }
"""


def plot_style() -> AbstractContextManager[None]:
    """Names from the user's files are drawn as they are, never as maths."""
    style: Any = {"text.parse_math": False, "font.size": 10, "legend.frameon": False}
    return mpl.rc_context(style | {"axes.spines.top": False, "axes.spines.right": False})


def tag(name: str, text: object) -> str:
    return f"<{name}>{html.escape(str(text))}</{name}>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], words: bool = False) -> str:
    """With `words`, the last column is running text."""
    lines = [[tag("th", cell) for cell in header], *([tag("td", cell) for cell in row] for row in rows)]
    start = '<table class="words">' if words else "<table>"
    return start + "\n".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"


def legend_entries(plots: Iterable[Axes]) -> tuple[list[Any], list[str]]:
    """Return the handles and labels for a legend, with each label once."""
    entries = {label: line for plot in plots for line, label in zip(*plot.get_legend_handles_labels(), strict=True)}
    return list(entries.values()), list(entries)


def image(figure: Figure, description: str) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130, metadata={"Software": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{encoded}">'


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    head = f'<!doctype html><html lang="en"><meta charset="utf-8">{tag("title", title)}<style>{_STYLE}</style>'
    with atomic_write(path) as file:
        file.write("\n".join([head, tag("h1", title), *parts, "</html>"]).encode(errors="replace"))
