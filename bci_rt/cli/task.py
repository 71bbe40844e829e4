"""`task`, and how the commands that run the reaching task show its progress."""

import math
import secrets
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bci_rt.cli.options import Config, ConfigArgument, Json, Set, positive, settings_from
from bci_rt.cli.output import model_line, notice, number, print_json, print_rows, progress_bar, score_rows

if TYPE_CHECKING:
    from bci_rt.task.reaching import Task

Minutes = Annotated[float | None, typer.Option(metavar="M", callback=positive, help="Default: until Ctrl-C.")]
_CURVE_HEADER = " time  model  factors  dropped  assistance  assisted hits  unassisted  cosine on unseen signal"
_OTHER_TRIALS = {
    "delivery": "Objects delivered",
    "attempt": "Attempts that flipped once",
    "assisted": "With assistance",
    "unassisted": "Unassisted, learning",
    "rest": "Still at rest",
}


def task(
    file: ConfigArgument = None,
    minutes: Minutes = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Fixes the order of the targets.")] = None,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Run the reaching task for a participant, beside a daemon. Its phases are chosen in the console."""
    from bci_rt.effector.control import NoAnswer
    from bci_rt.task.reaching import Task
    from bci_rt.task.runner import Runner

    settings = settings_from([file, config], overrides)
    runner, status = Runner(settings), None
    notice(f"Looking for the daemon at {settings.effector.control}; `bci-rt run` starts it.")
    while status is None:
        with suppress(NoAnswer):
            status = runner.request("status", timeout=1)
    reaching = Task(runner.settings_for(status), secrets.randbits(32) if seed is None else seed)
    if status.console:
        notice(f"The participant's page is at {status.console}avatar")
    notice("Trials run while the daemon is armed. Ctrl-C ends the task.")
    seconds = 60 * minutes if minutes else math.inf
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, lambda *_: runner.cancelled.set())
    with learning_curve(seconds) as watch:
        runner.run(reaching, seconds, watch)
    origin = reaching.command.origin if reaching.command else status.origin
    print_scores({"data": origin, **reaching.scores()}, as_json)


@contextmanager
def learning_curve(total: float) -> Iterator[Callable[["Task"], None]]:
    """Print a line for each new model, under which a bar shows the trials."""
    from bci_rt.settings import IDLE

    shown = None  # the version of the last model that has its line
    with progress_bar() as bar:

        def watch(task: "Task") -> None:
            nonlocal shown
            if task.model.get("model") != shown:
                if shown is None:
                    notice(_CURVE_HEADER)
                shown = task.model["model"]
                notice(_curve_line(task))
            phase = task.phase if task.running else "waiting"
            marks = "".join("o" if each.hit else "x" for each in task.avatar.outcomes[-30:] if each.state != IDLE)[-15:]
            bar(f"{phase:8} {marks:15}", task.seconds, total if math.isfinite(total) else 0)

        yield watch


def _curve_line(task: "Task") -> str:
    model, cosine = task.model, task.model["cosine"]
    minute, second = divmod(round(task.seconds), 60)
    return (
        f"{minute:2}:{second:02}  {model['model']:5}  {model['factors']:7}  {model['sparsity']:7.0%}  "
        f"{task.assistance:10.0%}  {number(task.recent('assisted'), '.0%'):>13}  "
        f"{number(task.recent('unassisted', 'test'), '.0%'):>10}  {number(cosine):>5} {'#' * round(20 * (cosine or 0))}"
    )


def print_scores(scores: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(scores)
        return
    who = "Participant" if scores["data"] == "live" else "Simulated user"
    trials = f"{scores['trials']} trials"
    if scores["switches"]:  # their attempts and deliveries are counted apart
        trials = f"{scores['trials']} reaches" if scores["trials"] else "scores"
    print(f"\n{who}: {trials} with the model frozen and no assistance")
    test = [
        ("Success", f"{scores['success_rate']:.0%} (chance {scores['chance_rate']:.0%})"),
        ("R-ratio", number(scores["r_ratio"])),
        ("Time to target", number(scores["time_to_target"], ".1f", " s")),
    ]
    decoding = score_rows(scores) if scores["ticks_scored"] else []
    tallies = {title: scores["by_kind"].get(kind) for kind, title in _OTHER_TRIALS.items()}
    others = [(title, tally and "{hits} of {trials}".format(**tally)) for title, tally in tallies.items()]
    print_rows([*(test if scores["trials"] else []), *decoding, *others, ("Model", model_line(scores))])
