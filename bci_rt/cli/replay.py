"""`replay`."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bci_rt.cli import recordings as given
from bci_rt.cli.electrodes import Electrodes, electrode_rows
from bci_rt.cli.options import Config, Json, Set, positive
from bci_rt.cli.output import model_line, notice, print_json, print_rows, progress_bar, score_rows
from bci_rt.errors import BadInput, listing
from bci_rt.files import require_new

if TYPE_CHECKING:
    from bci_rt.offline.baseline import Where
    from bci_rt.offline.electrodes.choice import Choice

_NOTHING_SCORED = (
    "Nothing was scored, because the last {:.0%} has no clean tick with a label. "
    'The phase "use" gives no labels. Lower --train to score an earlier part.'
)


@given.with_reader_options
def replay(
    paths: given.Paths,
    target: given.Target = None,
    states: given.States = None,
    idle: given.Idle = None,
    train: Annotated[float | None, typer.Option(metavar="SHARE", help="To learn from: 0.7, or 0 with --model.")] = None,
    model: Annotated[Path | None, typer.Option(metavar="FILE", help="Score this model instead of learning.")] = None,
    electrodes: Electrodes = None,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="SECOND|rest", help="Fit --model to the rest that begins there, or is labelled."),
    ] = None,
    use: Annotated[bool, typer.Option("--use", help="Score in the phase use, and count false starts.")] = False,
    save_model: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the model.")] = None,
    save_checkpoint: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the learner, for `run --resume-from`.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write every command.")] = None,
    speed: Annotated[
        float | None, typer.Option(metavar="X", callback=positive, help="Publish commands at X times real time.")
    ] = None,
    verify: Annotated[bool, typer.Option("--verify", help="Reproduce a session, and exit 1 if it differs.")] = False,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
    **reader: Any,
) -> None:
    """Learn block by block on the first part of some recordings, then score the rest frozen."""
    if verify:
        others = [
            target,
            states,
            train,
            model,
            electrodes,
            baseline,
            use,
            save_model,
            save_checkpoint,
            out,
            speed,
            config,
            overrides,
        ]
        if len(paths) > 1 or any(others):
            raise BadInput("--verify reruns one session exactly as it was. Give its folder and no other option.")
        _verify(paths[0], as_json)
        return
    if train is not None and not 0 <= train <= 1:
        raise BadInput(f"--train is {train:g}. Give a share from 0 to 1, such as 0.7.")
    written = [path for path in (out, save_model, save_checkpoint) if path]
    if len({path.resolve() for path in written}) < len(written):
        raise BadInput("Two of --out, --save-model and --save-checkpoint name the same file. Give each its own.")
    if model and save_checkpoint:
        raise BadInput("--model learns nothing, so there is no checkpoint to save. Give one of them.")
    if model and electrodes:
        raise BadInput("--electrodes learns a new model, and --model scores one as it is. Give one of them.")
    if baseline is not None and not model:
        raise BadInput("--baseline fits a calibrated model to these recordings. Give that model with --model.")
    where = None if baseline is None else _where(baseline)
    for path in written:
        require_new(path)
    recordings = given.open_recordings(paths, streams=given.streams_named(config, overrides), **reader)

    from bci_rt.loop.status import notices
    from bci_rt.model.provenance import Provenance
    from bci_rt.offline.command_table import command_table
    from bci_rt.offline.electrodes.choice import choose_electrodes
    from bci_rt.offline.electrodes.subsets import are_partial
    from bci_rt.offline.replay import Watcher, offline_core
    from bci_rt.offline.replay import replay as play
    from bci_rt.service.pacing import paced_publisher
    from bci_rt.storage.catalogue import Session, provenance_of, require_alike
    from bci_rt.storage.model_facts import load_model

    trained = load_model(model) if model else None
    settings, wanted = given.settings_and_labels(
        recordings, config, overrides, target, states, idle, trained, choosing=bool(electrodes)
    )
    share = (0 if model else 0.7) if train is None else train
    sessions = [Session.at(folder) for folder in map(given.session_of, recordings) if folder]
    provenance = provenance_of(sessions)
    if save_checkpoint or electrodes:
        require_alike(sessions)
    chosen = None
    if electrodes:
        if train is None and are_partial(recordings):  # there is nothing to score
            share = 1
        with progress_bar() as bar:
            choice = choose_electrodes(recordings, settings, wanted, electrodes, share, bar)
        for note in choice.notes:
            notice(note)
        if choice.playlist is None:
            if save_model or out or speed:
                raise BadInput(
                    f"There is no model to save or run. Record a session with {', '.join(choice.model.layout.channels)}"
                    ", or give --save-checkpoint alone, which begins such a session."
                )
            if save_checkpoint:
                choice.save_empty_checkpoint(save_checkpoint, settings, provenance)
                notice(f"{save_checkpoint} has learned nothing yet. It begins a calibration on these electrodes.")
            _print_choice(choice, as_json)
            return
        playlist, share, chosen = choice.playlist, choice.train, choice.summary
    else:
        playlist = given.open_playlist(recordings, settings, wanted, trained)
    session = provenance or playlist.model.provenance or Provenance()
    for text in notices(playlist.model, session, settings, settings.safety):
        notice(f"Note: {text}.")
    like = sessions[0].folder if sessions and not (trained or chosen) else None
    core = offline_core(playlist, settings, provenance, like=like)
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar())
        watchers: list[Watcher] = [
            lambda tick, _, scored: bar("scoring" if scored else "learning", tick.command.seq, len(playlist))
        ]
        if out:
            watchers.append(stack.enter_context(command_table(out, playlist.model)))
        if speed:
            watchers.append(stack.enter_context(paced_publisher(settings, playlist.model, speed, notice)))
        final, result = play(playlist, settings, share, watchers, core, where, use)
        if save_model:
            final.save(save_model)
        if save_checkpoint:
            core.save_checkpoint(save_checkpoint)
    if save_checkpoint and share < 1:
        notice(f"The checkpoint has the first {share:.0%} of the recordings. With --train 1 it has all.")
    if share < 1 and not result["ticks_scored"]:
        notice(_NOTHING_SCORED.format(1 - share))
    notice(playlist.inputs)
    _print(result | {"electrodes": chosen}, as_json)


def _where(baseline: str) -> "Where":
    if baseline == "rest":
        return "rest"
    with suppress(ValueError):
        if 0 <= float(baseline) < 1e9:
            return float(baseline)
    raise BadInput(f"--baseline is {baseline!r}. Give the second at which a rest begins, or the word rest.")


def _print_choice(choice: "Choice", as_json: bool) -> None:
    if as_json:
        channels = list(choice.model.layout.channels)
        print_json(choice.model.summary() | {"channels": channels, "electrodes": choice.summary})
    else:
        print_rows(electrode_rows(choice.summary))


def _print(result: dict[str, Any], as_json: bool) -> None:
    held = sum(result["held"].values())
    if held > max(50, 0.2 * result["ticks"]):
        notice(
            f"{held} of {result['ticks']} ticks were held, most of them after: {next(iter(result['held']))}. "
            "A bad channel can be left out with --set source.exclude=NAME."
        )
    if result["failed_updates"]:
        notice(f"{result['failed_updates']} updates failed. Each time, the model before stayed in use.")
    if result["labels_dropped"]:
        notice(f"{result['labels_dropped']} labels lay far beyond all before them, and were not learned.")
    if result["baseline"]["state"] == "refused":
        notice(f"The session's last baseline was refused: {result['baseline']['reason']}.")
    if left_out := result["baseline"]["left_out"]:
        notice(f"The baseline did not fit {listing(left_out)}, which may have failed.")
    if as_json:
        print_json(result)
        return
    updates = f"{result['updates']}, {result['update_seconds']:.2f} s each" if result["updates"] else None
    ticks = f"{result['ticks']}, {result['tick_ms']:.2f} ms each: {result['ticks_scored']} scored, {held} held"
    scores = score_rows(result) if result["ticks_scored"] else []
    rows = [("Ticks", ticks), ("Updates", updates), ("Model", model_line(result)), *scores, *_use_rows(result)]
    print_rows([*rows, *electrode_rows(result["electrodes"])])


def _use_rows(result: dict[str, Any]) -> list[tuple[str, str | None]]:
    state, health, use = result["baseline"]["state"], result["health"], result["use"]
    rows = [
        ("Baseline", None if state == "none" else state),
        ("Health", None if health["figure"] is None else f"{health['figure']:.2f} at the end: {health['advice']}"),
    ]
    if use:
        false_starts = f"{use['false_starts']} in {use['rest_seconds']:g} s of rest"
        rows.append(("Starts", str(use["starts"])))
        rows.append(("False starts", false_starts if use["rest_seconds"] else "n/a, since no rest is labelled"))
    return rows


def _verify(folder: Path, as_json: bool) -> None:
    from bci_rt.offline.verify import verify

    with progress_bar() as bar:
        result = verify(folder, bar)
    for note in result["notes"]:
        notice(note)
    if as_json:
        print_json(result)
    elif result["verified"] and result["whole"]:
        print(f"All {result['commands']} commands and {result['models']} models were reproduced exactly.")
    elif result["verified"]:
        print(f"The session's end is missing. The {result['commands']} commands and {result['models']} models", end=" ")
        print("before it were reproduced exactly.")
    else:
        print("The session was not reproduced.", *result["differences"], sep="\n")
    raise typer.Exit(0 if result["verified"] else 1)
