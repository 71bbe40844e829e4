"""`inspect`."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Annotated, Any

import typer

from bci_rt.cli import recordings as given
from bci_rt.cli.options import Json
from bci_rt.cli.output import model_line, notice, print_json, print_rows
from bci_rt.errors import BadInput, listing


@given.with_reader_options
def inspect(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A recording, session, model or checkpoint.")],
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Draw what a model has learned.")] = None,
    positions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of the electrodes' name, x and y, for --report.")
    ] = None,
    as_json: Json = False,
    **reader: Any,
) -> None:
    """Describe a recording, a model or a checkpoint."""
    from bci_rt.model.archive import is_archive

    if is_archive(path):
        description, rows = _model(path, report, positions)
    elif report or positions:
        raise BadInput(f"--report draws a model, and {path} is not one. `replay --save-model` makes one.")
    else:
        from bci_rt.recordings.survey import survey

        (recording,) = given.open_recordings([path], **reader)
        description = survey(recording)
        rows = _recording_rows(description)
    if as_json:
        print_json(description)
    else:
        print_rows(rows)


def _recording_rows(found: dict[str, Any]) -> list[tuple[str, str | None]]:
    channels, labels = found["channels"], [channel["label"] for channel in found["channels"]]
    units = Counter(channel["unit"] or "no unit" for channel in channels)
    stream = "{name} ({type}): {channels} channels at {rate:g} Hz, {samples} samples"
    gap, join = "{seconds:.3g} s at {at:.1f} s", "a join at {at:.1f} s"
    gaps = [(gap if each["seconds"] else join).format(**each) for each in found["gaps"]]
    named = [name for name in found["names"] if name not in labels]
    by_reason = defaultdict(list)
    for channel in channels:
        by_reason[channel["why_not"]].append(channel["label"])
    inputs = by_reason.pop(None, [])
    return [
        ("Format", found["format"]),
        *(("Stream", stream.format(**each)) for each in found["streams"]),
        ("Signal", "{samples} samples at {rate:g} Hz: {duration:.1f} s".format(**found)),
        ("Channels", f"{len(labels)}: {listing(labels, 80)}"),
        ("Units", ", ".join(f"{unit} ({count})" for unit, count in units.items())),
        ("Inputs", "all" if len(inputs) == len(labels) else f"{len(inputs)}: {listing(inputs, 300)}"),
        *(("Not inputs", f"{listing(names, 40)} ({why})") for why, names in by_reason.items()),
        ("Gaps", listing(gaps) or "none"),
        ("Suspect", listing((f"{name} ({why})" for name, why in found["suspect_channels"].items()), 12) or "none"),
        ("Annotations", listing(found["annotations"], 12) or None),
        ("--target, --states", f"{listing(named, 40)}, or any channel" if named else "any channel"),
        *(("Note", note) for note in found["notes"]),
    ]


def _model(path: Path, report: Path | None, positions: Path | None) -> tuple[dict[str, Any], list[Any]]:
    from bci_rt.learning import checkpoint
    from bci_rt.model.archive import peek
    from bci_rt.model.model import Model
    from bci_rt.settings import limbs_in_words

    kind = "checkpoint" if peek(path).get("format") == checkpoint.FORMAT else "model"
    model = checkpoint.checkpoint_model(path, None)[0] if kind == "checkpoint" else Model.load(path)
    layout = model.layout
    features, bands = layout.features, layout.bands
    description = {"kind": kind, **model.description()}
    if report:
        from bci_rt.reports.model_report import write_model_report

        write_model_report(model, report, positions)
        notice(f"The report is in {report}")
    part = "{factors} factors, strength {strength:.3g}, {electrodes} electrodes"
    to_record = [
        (f"To record from {name}" if name else "To record", ", ".join(layout.part(name).channels))
        for name in layout.groups
    ]
    return description, [
        (kind.capitalize(), model_line(description)),
        ("Input", f"{len(layout.channels)} channels at {layout.rate:g} Hz, reference {features.reference}"),
        ("Source", "; ".join(str(layout.part(name).source or "") or name for name in layout.groups) or None),
        ("Target", ", ".join(layout.targets or ()) or None),
        ("Features", f"{features.bins} bins x {len(bands)} bands, {min(bands):g} to {max(bands):g} Hz"),
        ("Limbs", limbs_in_words(model.limbs)),
        *((f"  {name}", part.format(**facts)) for name, facts in description["parts"].items()),
        ("Electrodes in use", ", ".join(model.channels_used) or "none"),
        *to_record,
    ]
