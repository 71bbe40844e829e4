"""`sessions`, `report` and `rebuild`."""

import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bci_rt.cli.electrodes import Electrodes, electrode_rows
from bci_rt.cli.options import Config, Json, Participant, Set, settings_from
from bci_rt.cli.output import model_line, notice, number, print_json, print_rows, progress_bar
from bci_rt.errors import BadInput
from bci_rt.files import require_new

if TYPE_CHECKING:
    from bci_rt.storage.catalogue import Session

Folders = Annotated[list[Path], typer.Argument(metavar="SESSION...", help="Session folders, or their names.")]
_SCORED = ("assisted", "unassisted", "test")
_STRETCH = re.compile(r"(?:(.+):)?(\d+\.?\d*)-(\d+\.?\d*)")


def sessions(
    where: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG|FOLDER]", help="A settings file, or the folder of sessions.")
    ] = None,
    participant: Participant = None,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """List the sessions, oldest first."""
    from bci_rt.storage.catalogue import list_sessions
    from bci_rt.storage.session import sessions_root

    root = where if where and where.is_dir() else sessions_root(settings_from([where, config], overrides))
    found, problems = list_sessions(root)
    rows = [session.row() for session in found if participant in (None, session.participant)]
    for problem in [*problems, *filter(None, (row["problem"] for row in rows))]:
        notice(problem)
    if as_json:
        print_json({"sessions": rows})
    elif rows:
        header = ["Date", "Participant", "Origin", "Learned", "Cosine", *map(str.capitalize, _SCORED), "Session"]
        print_rows([header, *map(_cells, rows)])
    else:
        print(f"There is no session{f' of {participant}' if participant else ''} in {root}.")


def _cells(row: dict[str, Any]) -> list[str]:
    hits = ["{hits}/{trials}".format(**row["trials"][kind]) if kind in row["trials"] else "-" for kind in _SCORED]
    who = [row["date"][:16].replace("T", " "), row["participant"] or "-", row["origin"]]
    return [*who, f"{row['seconds_learned']:.0f} s", number(row["cosine"]), *hits, row["session"]]


def report(
    folders: Folders,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")] = Path("report.html"),
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Describe a session on one page. Several also get their trend over the days."""
    require_new(out)
    chosen = _sessions_at(folders, config, overrides)

    from bci_rt.reports.session_report import write_session_report
    from bci_rt.reports.session_summary import SessionSummary

    summaries: list[SessionSummary] = []
    with progress_bar() as bar:
        for session in chosen:
            bar("reading", len(summaries), len(chosen))
            summaries.append(SessionSummary(session))
    write_session_report(summaries, out)
    if as_json:
        print_json({"report": str(out), "sessions": [each.summary() for each in summaries]})
    else:
        print(f"The report is in {out}")


def rebuild(
    folders: Folders,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The checkpoint to write.")],
    bad: Annotated[
        list[str] | None,
        typer.Option(metavar="[SESSION:]FROM-TO", help="Leave out these seconds too, as the report counts them."),
    ] = None,
    afresh: Annotated[bool, typer.Option("--afresh", help="Ignore the checkpoint that a session began with.")] = False,
    electrodes: Electrodes = None,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Make a checkpoint from the recordings of sessions, without what was rewound or marked as bad."""
    from bci_rt.offline.rebuild import rebuild as rebuild_checkpoint
    from bci_rt.storage.session import SETTINGS, session_settings

    require_new(out)
    chosen = _sessions_at(folders, config, overrides)
    last = chosen[-1].folder
    settings = settings_from([config or last / SETTINGS], overrides)
    settings = settings.with_safety(session_settings(last).safety)  # where --config names no limits
    stretches = _stretches(bad or [], chosen)
    with progress_bar() as bar:
        result = rebuild_checkpoint(chosen, settings, stretches, afresh, out, notice, bar, electrodes)
    if as_json:
        print_json(result)
        return
    left_out = [("Left out", "{from:g} to {to:g} s of {session} ({why})".format(**each)) for each in result["left_out"]]
    carry_on = ("Carry on with", f"bci-rt run CONFIG --resume-from {out}")
    print_rows([("Model", model_line(result)), *left_out, *electrode_rows(result["electrodes"]), carry_on])


def _sessions_at(folders: list[Path], config: Path | None, overrides: list[str] | None) -> list["Session"]:
    """Return each once, oldest first. A bare name is looked up among the stored sessions."""
    from bci_rt.storage.catalogue import Session
    from bci_rt.storage.session import sessions_root

    root = sessions_root(settings_from([config], overrides))
    places = [root / folder if not folder.exists() and (root / folder).exists() else folder for folder in folders]
    found = {place.resolve(): Session.at(place) for place in places}
    return sorted(found.values(), key=lambda session: session.started)


def _stretches(texts: list[str], chosen: list["Session"]) -> dict[Path, list[tuple[float, float]]]:
    by_name, stretches = {session.folder.resolve().name: session.folder for session in chosen}, defaultdict(list)
    for text in texts:
        match = _STRETCH.fullmatch(text.strip())
        if not match or float(match[2]) >= float(match[3]):
            raise BadInput(f"--bad cannot be {text}. Give a stretch in seconds, such as 120-180.")
        name = Path(match[1]).name if match[1] else next(iter(by_name)) if len(by_name) == 1 else None
        if name not in by_name:
            raise BadInput(f"--bad {text} names none of the sessions. Write it as {next(iter(by_name))}:120-180.")
        stretches[by_name[name]].append((float(match[2]), float(match[3])))
    return stretches
