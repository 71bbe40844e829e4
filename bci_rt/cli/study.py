"""`study`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from bci_rt.cli import recordings as given
from bci_rt.cli.options import Config, Json, Set
from bci_rt.cli.output import notice, print_json, print_rows, progress_bar
from bci_rt.errors import BadInput, suggestion
from bci_rt.text import canonical


@given.with_reader_options
def study(
    paths: given.Paths,
    target: given.Target = None,
    states: given.States = None,
    idle: given.Idle = None,
    limb: Annotated[str | None, typer.Option(metavar="NAME", help="With --states: the limb to study.")] = None,
    train: Annotated[float, typer.Option(metavar="SHARE", help="Share of the files, or of one, to learn.")] = 0.7,
    penalty: Annotated[str, typer.Option(metavar="NAME,...", help="The penalties to sweep.")] = "l0,l0.5,l1",
    strength: Annotated[str | None, typer.Option(metavar="X,...", help="Default: the 2023 paper's grids.")] = None,
    mode: Annotated[str, typer.Option(metavar="NAME,...", help="What to penalise: channel, band, time.")] = "channel",
    baselines: Annotated[bool, typer.Option(help="Compare with the other PLS methods.")] = True,
    electrode_curve: Annotated[bool, typer.Option(help="Score the best 4, 8, 16, ... electrodes.")] = True,
    electrodes: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Score the best N of each stream too, and show those.")
    ] = None,
    positions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of the electrodes' name, x and y, for the map.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the report. Run again to resume.")] = Path("study"),
    jobs: Annotated[int | None, typer.Option(metavar="N", min=1, help="Default: one per core.")] = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask cluster.")] = None,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
    **reader: Any,
) -> None:
    """Compare penalties and methods pseudo-online, and write a report with learning curves."""
    from bci_rt.recordings.positions import electrode_positions
    from bci_rt.reports.study_report import main_rows, write_report
    from bci_rt.settings import MODES
    from bci_rt.study.curves import curve_table
    from bci_rt.study.methods import AUTOMATIC, BASELINES, DEFAULT, RIDGE
    from bci_rt.study.run import Plan, run_study, workers
    from bci_rt.study.sweep import PAPER_GRIDS, grid
    from bci_rt.study.workspace import settings_kept

    if not 0 < train < 1:
        raise BadInput(f"--train is {train:g}. Give a share between 0 and 1, such as 0.7.")
    choices = grid(_words("--penalty", penalty, PAPER_GRIDS), _words("--mode", mode, MODES), _strengths(strength))
    methods = (AUTOMATIC, *(BASELINES if baselines else ()), DEFAULT, RIDGE)
    plan = Plan(choices, train, limb, methods, electrode_curve or bool(electrodes), electrodes)
    recordings = given.open_recordings(paths, streams=given.streams_named(config, overrides), **reader)
    overrides = [*settings_kept(out), *(overrides or [])]
    settings, wanted = given.settings_and_labels(recordings, config, overrides, target, states, idle)
    playlist = given.open_playlist(recordings, settings, wanted)
    layout = playlist.model.layout
    places = electrode_positions(layout, positions)
    notice(f"Studying {len(choices) + len(plan.methods)} models in {out}. If it is interrupted, run it again.")
    with workers(jobs or -1, dask), progress_bar() as bar:
        results = run_study(playlist, settings, plan, out, bar)
    notice(playlist.inputs)
    summary: dict[str, Any] = results.summary | {"report": str(write_report(results, out, layout, places))}
    if as_json:
        print_json(summary)
        return
    forms = ("{name}", "{factors}", "{sparsity:.0%}", "{cosine_mean:.3f}", "{correlation:.3f}")
    cells = [[form.format(**row) for form in forms] for row in main_rows(summary)]
    print_rows([["Model", "Factors", "Sparsity", "Cosine", "r"], *cells])
    print("\nr by seconds of calibration (channels dropped)")
    print_rows(curve_table(results.learning))
    if found := summary["electrodes"]:
        points = [[form.format(**point) for form in ("{electrodes}", *forms[-2:])] for point in found["curve"]]
        per_stream = " of each stream" if layout.streams else ""
        print()
        print_rows([[f"Electrodes{per_stream}", "Cosine", "r"], *points])
        print_rows([(f"The best {found['count']}{per_stream}:", ", ".join(found["chosen"]))])
    print(f"\nRecommended: {summary['recommended']}\n\n{summary['settings']}\n\nThe report is in {summary['report']}")


def _words(option: str, text: str, known: Iterable[str]) -> list[str]:
    words = [canonical(word) for word in text.split(",")]
    for word in words:
        if word not in known:
            raise BadInput(f"{option} cannot be {word!r}. {suggestion(word, known)}")
    return words


def _strengths(text: str | None) -> list[float] | None:
    try:
        strengths = None if text is None else [float(word) for word in text.split(",")]
        if all(0 <= strength <= 1 for strength in strengths or ()):
            return strengths
    except ValueError:
        pass
    raise BadInput(f"--strength cannot be {text!r}. Give numbers from 0 to 1, such as 0.05,0.1,0.2.")
