"""One self-contained page about some sessions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import get_args

from scipy.stats import binomtest

from bci_rt.errors import listing
from bci_rt.model.values import Status
from bci_rt.reports import session_plots
from bci_rt.reports.page import image, plot_style, table, tag, write_page
from bci_rt.reports.session_summary import SessionSummary, Tally
from bci_rt.settings import limbs_in_words

_TRIALS = {
    "test": "Test: frozen, unassisted",
    "unassisted": "Unassisted, while learning",
    "assisted": "Assisted",
    "delivery": "Object delivered, unassisted",
    "attempt": "Attempt flipped its switch once, unassisted",
    "assisted attempt": "Attempt, while watching or assisted",
    "rest": "Rest: kept still, unassisted",
}
_CHANCE = """Chance is the success that the same decoded movements have if they are taken from random other moments.
It is not given for assisted trials, whose hits say little about the decoder."""
_NO_TRIALS = "No trial was scored. `bci-rt task` reports its trials. Another task must send `reaching` in its feedback."


def write_session_report(summaries: Sequence[SessionSummary], path: Path) -> None:
    """Each participant gets a separate trend for each origin, so rehearsals are not mixed with live sessions."""
    groups = defaultdict(list)
    for summary in summaries:
        groups[summary.session.participant, summary.session.origin].append(summary)
    with plot_style():
        parts = [part for group in groups.values() if len(summaries) > 1 for part in _trend(group)]
        parts += [part for summary in summaries for part in _session(summary)]
    write_page(path, "Session report" if len(summaries) == 1 else f"Report of {len(summaries)} sessions", parts)


def _whose(summary: SessionSummary) -> str:
    session = summary.session
    return f"{session.participant or 'No participant named'} ({session.origin})"


def _trend(summaries: list[SessionSummary]) -> Iterator[str]:
    yield tag("h2", f"{_whose(summaries[0])}: trend over the sessions")
    rows = map(_trend_row, summaries)
    trials = ["Assisted", "Unassisted", "Test", "Chance"]
    yield table(["Date", "Learned", "Cosine", *trials, "Held", "Lost", "Health", "Last advice"], rows)
    if len(summaries) > 1:
        yield image(session_plots.trend(summaries), "Success, the last model's cosine and its health, by date")


def _trend_row(summary: SessionSummary) -> list[str]:
    row = summary.session.row()
    test = summary.tallies.get("test")
    return [
        f"{summary.session.started:%Y-%m-%d %H:%M}",
        f"{row['seconds_learned']:.0f} s",
        "-" if row["cosine"] is None else f"{row['cosine']:.2f}",
        *(_hits(summary.tallies.get(kind)) for kind in ("assisted", "unassisted", "test")),
        _percent(test.chance if test else None),
        _share_of_armed(summary.seconds_while("hold"), summary),
        _percent(summary.lost_share, 2),
        "-" if summary.median_health is None else f"{summary.median_health:.2f}",
        summary.last_advice or "-",
    ]


def _session(summary: SessionSummary) -> Iterator[str]:
    yield tag("h2", f"{_whose(summary)}, {summary.session.started:%Y-%m-%d %H:%M}")
    if summary.session.origin != "live":
        yield tag("p", "This signal is not from a live amplifier. Its scores say nothing about any participant.")
    yield from (tag("p", note) for note in summary.notes)
    yield table([], _facts(summary), words=True)
    yield tag("h3", "Trials")
    if rows := [[title, *_scores(summary.tallies[kind])] for kind, title in _TRIALS.items() if kind in summary.tallies]:
        yield table(["", "Hits", "Success", "95 % interval", "Chance", "Time to a hit"], rows)
        yield tag("p", _CHANCE)
    else:
        yield tag("p", _NO_TRIALS)
    if summary.duration:
        yield tag("h3", "Over time")
        yield image(
            session_plots.course(summary), "The learning curve, success, health, status and lost samples over time"
        )
    yield tag("h3", "Time held while armed")
    rows = [[_duration(seconds), _share_of_armed(seconds, summary), why] for why, seconds in summary.held.items()]
    yield table(["Time", "Share", "Why"], rows, words=True) if rows else tag("p", "None.")
    yield tag("h3", "Actions, notes and warnings")
    lines = [[each.time, f"{each.seconds:.0f}", each.kind, each.text] for each in summary.events]
    yield table(["Time", "Second", "", ""], lines, words=True) if lines else tag("p", "None.")


def _facts(summary: SessionSummary) -> list[tuple[str, str]]:
    session, task, row = summary.session, summary.settings.task, summary.session.row()
    periods = [f"{channel} (from {start:.0f} to {stop:.0f} s)" for channel, start, stop in summary.excluded]
    lasting = [name for name in summary.settings.source.exclude if all(name != each[0] for each in summary.excluded)]
    switches = [
        (f"Switch {name}", f"flips: {each.flips}; released by the operator while on: {each.releases}")
        for name, each in summary.switches.items()
    ]
    model = "none"
    if row["model"]:
        model = f"version {row['model']}, from {_duration(row['seconds_learned'])} of labelled signal"
        model += "; resumed from an earlier calibration" if session.resumed else ""
    health = "not measured"
    if summary.health:
        health = f"{summary.median_health:.2f} in the median; the last advice was: {summary.last_advice}"
    return [
        ("Session", session.folder.resolve().name),
        ("Source", f"{session.source or 'never connected'}: {_duration(summary.duration)} of signal"),
        ("Task", limbs_in_words(task.limbs) + (", idle" if task.gated else "")),
        *switches,
        ("Model at the end", row["problem"] or model),
        ("Health", health),
        ("Status", ", ".join(f"{status} {_duration(summary.seconds_while(status))}" for status in get_args(Status))),
        ("Packets lost", f"{summary.lost_share:.2%} of the samples; {summary.breaks} longer breaks in the signal"),
        ("Channels excluded", listing([*lasting, *periods], 64) or "none"),
    ]


def _scores(tally: Tally) -> list[str]:
    low, high = binomtest(tally.hits, tally.trials).proportion_ci(method="wilson")
    return [
        f"{tally.hits} of {tally.trials}",
        _percent(tally.hits / tally.trials),
        f"{_percent(low)} to {_percent(high)}",
        _percent(tally.chance),
        "-" if tally.seconds is None else f"{tally.seconds:.1f} s",
    ]


def _share_of_armed(seconds: float, summary: SessionSummary) -> str:
    armed = summary.seconds_while("active", "hold")
    return _percent(seconds / armed if armed else None, 1)


def _hits(tally: Tally | None) -> str:
    return f"{tally.hits / tally.trials:.0%} of {tally.trials}" if tally else "-"


def _percent(share: float | None, digits: int = 0) -> str:
    return "-" if share is None else f"{share:.{digits}%}"


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else f"{seconds / 60:.1f} min"
