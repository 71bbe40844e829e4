"""`demo` and `simulate`."""

import math
import os
import sys
import tempfile
import threading
import webbrowser
from pathlib import Path
from typing import Annotated

import typer

from bci_rt.cli.days import demo_days
from bci_rt.cli.options import Config, ConfigArgument, Json, Set, positive, settings_from
from bci_rt.cli.output import notice
from bci_rt.cli.task import Minutes, learning_curve, print_scores
from bci_rt.console import SERVER
from bci_rt.errors import BadInput

Seed = Annotated[int | None, typer.Option(metavar="N", min=0, help="Chooses the simulated user and the targets.")]


def demo(
    minutes: Annotated[
        float | None, typer.Option(metavar="M", callback=positive, help="Minutes of calibration: 2, or 3 with --days.")
    ] = None,
    days: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Use one calibration for N more days, and plot the hits.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Where --days writes its plot.")] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Run as fast as possible, in one process.")] = False,
    seed: Seed = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Do not open the console.")] = False,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Watch a simulated user calibrate the decoder, then test the frozen model for half that time."""
    from tomli_w import dumps

    from bci_rt.effector.sockets import free_endpoints

    if plot and not days:
        raise BadInput("--plot draws the hits by day. Add --days, such as --days 6.")
    calibration = 60 * (minutes or (3 if days else 2))
    defaults = ["task.assistance=0.3", f"task.assistance_seconds={calibration}", "task.watch_seconds=0"]
    given = [*(overrides or []), "source.kind=simulated", *_seed(seed)]
    if days:
        defaults += ["task.idle=true", "simulation.tuning=0.2", "simulation.realism=1"]  # about as hard as real ECoG
        demo_days(settings_from([config], given, defaults), calibration, days, plot, as_json)
        return
    scoring = min(600, max(25, calibration / 2))
    with tempfile.TemporaryDirectory(prefix="bci-rt-demo-") as scratch:
        defaults += [f"storage.{dumps({'directory': scratch})}", "console.port=0"]
        # Ports of its own, whatever the file says, so that the demo never moves an effector that listens on those.
        sockets = zip(("commands", "feedback", "control"), free_endpoints(3), strict=True)
        private = [f"effector.{name}={endpoint}" for name, endpoint in sockets]
        effector = settings_from([], [text for text in given if "effector." in text.lower()], private).effector
        settings = settings_from([config], given, defaults).model_copy(update={"effector": effector})
        notice(f"A simulated user calibrates for {calibration:g} s. Then the frozen model is scored for {scoring:g} s.")
        with learning_curve(calibration + scoring) as watch:
            if fast:
                from bci_rt.simulation.rehearsal import SimulatedLoop

                loop = SimulatedLoop(settings)
                loop.run(calibration, adapting=True, watch=watch)
                loop.run(scoring, adapting=False, watch=watch)
                scores = loop.rehearsal.scores()
            else:
                from bci_rt.loop.start import Start
                from bci_rt.service.supervisor import Supervisor
                from bci_rt.simulation.rig import live_demo
                from bci_rt.simulation.source import SimulatedStream

                with Supervisor(Start.of(settings, arm=True), SimulatedStream, SERVER, log_level="warning") as daemon:
                    notice(f"The console is at {daemon.address}")
                    if not no_browser:
                        _open_browser(daemon.address)
                    scores = live_demo(settings, daemon, calibration, scoring, watch)
    print_scores(scores, as_json)


def simulate(
    file: ConfigArgument = None,
    minutes: Minutes = None,
    seed: Seed = None,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Run the simulated user and avatar alone, against a daemon, over LSL and ZeroMQ."""
    from bci_rt.simulation import rig

    settings = settings_from([file, config], [*(overrides or []), *_seed(seed)])
    seconds = 60 * minutes if minutes else math.inf
    notice("Sending simulated ECoG. Trials begin when the daemon is armed, and count once its learning is off.")
    with learning_curve(seconds) as watch:
        scores = rig.simulate(settings, seconds, watch)
    print_scores(scores, as_json)


def _open_browser(address: str) -> None:
    """Without a screen, `webbrowser` would start a text browser in this terminal."""
    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()


def _seed(seed: int | None) -> list[str]:
    return [] if seed is None else [f"simulation.seed={seed}"]
