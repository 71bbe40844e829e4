"""The `bci-rt` command."""

import io
import sys
from typing import Annotated

import typer

from bci_rt.cli import control, daemon, inspection, rehearse, replay, sessions, study, task
from bci_rt.cli.output import notice
from bci_rt.errors import BadInput

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    rehearse.demo,
    daemon.run,
    control.ctl,
    task.task,
    rehearse.simulate,
    sessions.sessions,
    sessions.report,
    sessions.rebuild,
    replay.replay,
    study.study,
    inspection.inspect,
    daemon.streams,
    daemon.keys,
):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"bci-rt {version('bci-rt')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """A real-time, closed-loop ECoG decoder. Research software, not a medical device."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that cannot show a label must not end the command
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="bci-rt")
    except OSError as error:  # no daemon, a full disk, an address that is not up: another try may work
        notice(f"Error: {error}")
        sys.exit(1)
    except BadInput as error:
        notice(f"Error: {error}")
        sys.exit(2)
