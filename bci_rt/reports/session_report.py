"""One self-contained page about some sessions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from scipy.stats import binomtest

from bci_rt.errors import listing
from bci_rt.reports import session_plots
from bci_rt.reports.page import image, plot_style, table, tag, write_page
from bci_rt.reports.session_summary import STATUSES, SessionSummary, Tally

_TRIALS = {
    "test": "Test: frozen, unassisted",
    "unassisted": "Unassisted, while learning",
    "assisted": "Assisted",
    "rest": "Rest: kept still, unassisted",
}
_CHANCE = (
    "Chance is the success of the same decoded movements, taken from random other moments. Assisted hits say little "
    "about the decoder, and have none."
)


def write_session_report(accounts: Sequence[SessionSummary], path: Path) -> None:
    """People, and rehearsals, each have a trend of their own."""
    groups = defaultdict(list)
    for account in accounts:
        groups[account.session.participant, account.session.origin].append(account)
    with plot_style():
        parts = [part for group in groups.values() if len(accounts) > 1 for part in _trend(group)]
        parts += [part for account in accounts for part in _session(account)]
    write_page(path, "Session report" if len(accounts) == 1 else f"Report of {len(accounts)} sessions", parts)


def _whose(account: SessionSummary) -> str:
    session = account.session
    return f"{session.participant or 'No participant named'} ({session.origin})"


def _trend(accounts: list[SessionSummary]) -> Iterator[str]:
    yield tag("h2", f"{_whose(accounts[0])}: over the days")
    rows = []
    for account in accounts:
        row, test, armed = account.session.row(), account.tallies.get("test"), _armed(account)
        rows.append(
            [
                f"{account.session.started:%Y-%m-%d %H:%M}",
                f"{row['seconds_learned']:.0f} s",
                "-" if row["cosine"] is None else f"{row['cosine']:.2f}",
                *(_hits(account.tallies.get(kind)) for kind in ("assisted", "unassisted", "test")),
                _percent(test.chance if test else None),
                _percent(account.seconds_while("hold") / armed if armed else None, 1),
                _percent(account.lost_share, 2),
            ]
        )
    yield table(["Date", "Learned", "Cosine", "Assisted", "Unassisted", "Test", "Chance", "Held", "Lost"], rows)
    if len(accounts) > 1:
        yield image(session_plots.trend(accounts), "Success and the last model's cosine, by date")


def _session(account: SessionSummary) -> Iterator[str]:
    yield tag("h2", f"{_whose(account)}, {account.session.started:%Y-%m-%d %H:%M}")
    if account.session.origin != "live":
        yield tag("p", "This signal is not from a live amplifier. Its scores say nothing about any participant.")
    yield from (tag("p", note) for note in account.notes)
    yield table([], _facts(account), words=True)
    yield tag("h3", "Trials")
    if rows := [[title, *_scores(account.tallies[kind])] for kind, title in _TRIALS.items() if kind in account.tallies]:
        yield table(["", "Hits", "Success", "95 % interval", "Chance", "Time to a hit"], rows)
        yield tag("p", _CHANCE)
    else:
        yield tag(
            "p", "No trial was scored. `bci-rt task` reports them; another task can, with `reaching` in its feedback."
        )
    if account.duration:
        yield tag("h3", "Course")
        yield image(session_plots.course(account), "The learning curve, success, status and lost samples over time")
    yield tag("h3", "Time held while armed")
    rows = [[_duration(seconds), _percent(seconds / _armed(account), 1), why] for why, seconds in account.held.items()]
    yield table(["Time", "Share", "Why"], rows, words=True) if rows else tag("p", "None.")
    yield tag("h3", "Actions, notes and warnings")
    lines = [[each.time, f"{each.seconds:.0f}", each.what, each.text] for each in account.happenings]
    yield table(["Time", "Second", "", ""], lines, words=True) if lines else tag("p", "None.")


def _facts(account: SessionSummary) -> list[tuple[str, str]]:
    session, task, row = account.session, account.settings.task, account.session.row()
    spells = [f"{channel} (from {start:.0f} to {stop:.0f} s)" for channel, start, stop in account.excluded]
    lasting = [name for name in account.settings.source.exclude if all(name != each[0] for each in account.excluded)]
    model = "none"
    if row["model"]:
        model = f"version {row['model']}, from {_duration(row['seconds_learned'])} of labelled signal"
        model += "; resumed from an earlier calibration" if session.resumed else ""
    return [
        ("Session", session.folder.resolve().name),
        ("Source", f"{session.source or 'never connected'}: {_duration(account.duration)} of signal"),
        (
            "Task",
            ", ".join(f"{limb} ({size}-D)" for limb, size in task.limbs.items()) + (", idle" if task.gated else ""),
        ),
        ("Model at the end", row["problem"] or model),
        ("Status", ", ".join(f"{status} {_duration(account.seconds_while(status))}" for status in STATUSES)),
        ("Packets lost", f"{account.lost_share:.2%} of the samples; {account.breaks} longer breaks in the signal"),
        ("Channels excluded", listing([*lasting, *spells], 64) or "none"),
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


def _armed(account: SessionSummary) -> float:
    return account.seconds_while("active") + account.seconds_while("hold")


def _hits(tally: Tally | None) -> str:
    return f"{tally.hits / tally.trials:.0%} of {tally.trials}" if tally else "-"


def _percent(share: float | None, digits: int = 0) -> str:
    return "-" if share is None else f"{share:.{digits}%}"


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else f"{seconds / 60:.1f} min"
