"""`run`, and the commands that prepare for it."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from bci_rt.cli.options import Config, ConfigArgument, Json, Participant, Set, settings_from
from bci_rt.cli.output import notice, print_json, print_rows
from bci_rt.console import SERVER
from bci_rt.errors import BadInput


def run(
    file: ConfigArgument = None,
    arm: Annotated[bool, typer.Option("--arm", help="Start armed: the effector may move at once.")] = False,
    model: Annotated[Path | None, typer.Option(metavar="FILE", help="Decode with this model, learning off.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on the last proper calibration.")] = False,
    resume_from: Annotated[Path | None, typer.Option(metavar="SESSION", help="Carry on that of this session.")] = None,
    participant: Participant = None,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Run the daemon, until Ctrl-C."""
    from bci_rt.loop.start import Start
    from bci_rt.lsl import load_lsl
    from bci_rt.service.supervisor import Supervisor
    from bci_rt.sources.lsl import open_lsl, origin_in_reach
    from bci_rt.storage.model_facts import load_model
    from bci_rt.storage.resuming import calibration_at, last_calibration
    from bci_rt.storage.session import SETTINGS, is_session, sessions_root

    if resume and file is not None and file.is_dir():  # `run --resume SESSION`
        file, resume_from = None, file
    if resume_from and is_session(resume_from) and not (file or config):
        config = resume_from / SETTINGS
    settings = settings_from([file, config], overrides)
    if model and (resume or resume_from):
        raise BadInput("--model starts from a frozen model, and --resume from a calibration. Give one of them.")
    open_stream: Any = open_lsl
    simulated = settings.source.kind == "simulated"
    if simulated:
        from bci_rt.simulation.source import SimulatedStream

        open_stream = SimulatedStream
    else:
        load_lsl(settings.source.scope)  # if it cannot be had, say so before a session is made
    calibration, origin = None, None
    if resume_from:
        calibration = calibration_at(resume_from, participant)
    elif resume:
        probe = None if simulated else partial(origin_in_reach, settings)
        calibration = last_calibration(sessions_root(settings), participant, probe, notice)
        origin = calibration.origin
    if calibration:
        notice(f"Resuming the calibration in {calibration.description}")
        participant = calibration.participant
        if resume_from and not simulated and calibration.origin not in (None, "live"):
            notice(f"That calibration is {calibration.origin}. Never carry it on with a participant.")
    start = Start.of(settings, load_model(model) if model else None, calibration and calibration.checkpoint, arm)
    with Supervisor(start, open_stream, SERVER, participant=participant, origin=origin) as daemon:
        daemon.serve()
    if as_json:
        print_json(daemon.status().model_dump())
    else:
        notice(f"The session is in {daemon.folder}")


def streams(config: Config = None, overrides: Set = None, as_json: Json = False) -> None:
    """List the LSL streams in reach."""
    from bci_rt.sources.lsl import describe, search

    scope = settings_from([config], overrides).source.scope
    found = sorted((describe(info) for info in search(scope)), key=lambda stream: stream["name"])
    if as_json:
        print_json({"streams": found})
    elif found:
        print_rows([list(found[0]), *(list(stream.values()) for stream in found)])
    else:
        wider = " If it is on another machine, add --set source.scope=lab." if scope == "machine" else ""
        print(f"No LSL stream was found. Start the amplifier's software.{wider}")


def keys(
    folder: Annotated[Path, typer.Argument(help="Where the keys are kept.")] = Path("keys"),
    client: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Authorise one more client.")] = None,
    as_json: Json = False,
) -> None:
    """Make the CURVE keys that a daemon needs to serve other machines."""
    from bci_rt.effector.keys import OPERATOR, add_client, client_folder

    first = [] if client and client_folder(folder).exists() else [OPERATOR]
    homes = {name: str(add_client(folder, name)) for name in dict.fromkeys([*first, *(client or [])])}
    if as_json:
        print_json({"folder": str(folder), "clients": homes})
        return
    print(f'Set effector.keys = "{folder}" and restart the daemon. Give each client its own folder:')
    print_rows(homes.items())
