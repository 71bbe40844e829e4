"""`--electrodes`, which `replay` and `rebuild` share."""

from collections import defaultdict
from typing import Annotated, Any

import typer

Electrodes = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Choose N electrodes of each stream, and use no others.")
]


def electrode_rows(summary: dict[str, Any] | None) -> list[tuple[str, str | None]]:
    """Return what each subset showed, and each stream's ranking and its list for the amplifier."""
    from bci_rt.model.layout import own_label

    if summary is None:
        return []
    subset = "{electrodes} electrodes, r {correlation:.2f} after {seconds_learned:g} s: {names}"
    rows: list[tuple[str, str | None]] = [
        ("Chosen on", subset.format(**each, names=", ".join(each["recordings"]))) for each in summary["subsets"]
    ]
    ranked = defaultdict(list)
    for each in summary["ranking"]:
        ranked[each["stream"] or ""].append(each["channel"])
    for stream, labels in ranked.items():
        of_stream = f" of {stream}" if stream else ""
        chosen = [label for label in summary["chosen"] if label in labels]
        for title, listed in (("Ranking", labels), ("Electrodes", chosen)):
            rows.append((title + of_stream, ", ".join(own_label(label, stream) for label in listed)))
    return rows
