"""Whether today's signal and target are those of the calibration, where their labels alone cannot tell."""

from collections.abc import Collection, Sequence

from bci_rt.errors import BadInput, listing
from bci_rt.model.layout import Source
from bci_rt.text import canonical


def other_count(count: int, expected: int) -> BadInput:
    """Leaving a channel out is no remedy, since nothing says which one came or went."""
    return BadInput(
        f"The signal has {count} channels, where the model had {expected}, and unlabelled channels are known only by "
        "their place. Restore the channels and the source settings of the calibration, or calibrate a new model."
    )


def require_same_source(found: Source, expected: Source, asked: Collection[str | None]) -> str | None:
    """Refuse another count of unlabelled channels, or a twin that was not `asked` for. Return a notice of the rest."""
    differences = found.differences(expected)
    if found.channels and expected.channels and "channels" in differences:
        raise other_count(found.channels, expected.channels)
    if not differences:
        return None
    notice = f"The signal is {found}, but the model is for {expected}."
    own_names = {found.source_id, *found.full_names.values()} - {expected.source_id, *expected.full_names.values()}
    if (name := found.name_apart_from(expected)) and own_names.isdisjoint(asked):
        remedy = f"Choose {expected.name_apart_from(found)} (source.name, or --signal), or calibrate a new model."
        if not (found.has_twin or expected.has_twin):
            remedy += f" Only if these are the same electrodes on new equipment, set source.name to {name}."
        raise BadInput(f"{notice} {remedy}")
    return f"{notice} Check that these are the same electrodes."


def require_same_stream(name: str, found: Source, expected: Source) -> None:
    """Refuse a target or states whose name means another stream or column than in the first recording."""
    if lasting := expected.name_apart_from(found):
        raise BadInput(f"{name} is {found} here, but {expected} in the first recording. Name it as {lasting}.")
    if "channels" in found.differences(expected):
        raise BadInput(
            f"{name} comes from {found.channels} unlabelled columns here, but from {expected.channels} in the first "
            "recording, so they cannot be matched. Replay the recordings apart."
        )


def column_order(found: Sequence[str], expected: Sequence[str]) -> list[int] | None:
    """Return where each expected column of a target stands, or None if they have no label in common.

    A column is named stream/label. The label alone will do, since streams are renamed and tables have none.
    """
    if list(found) == list(expected):
        return list(range(len(found)))
    for spell in (canonical, lambda name: canonical(name).rpartition("/")[2]):
        have, want = list(map(spell, found)), list(map(spell, expected))
        if len(set(want)) == len(want) and all(have.count(name) == 1 for name in want):
            return [have.index(name) for name in want]
    if set(have).isdisjoint(want):
        return None
    raise BadInput(
        f"The target has the columns {listing(found)}, but the calibration has {listing(expected)}. "
        "Name columns that all recordings have with --target, or calibrate a new model."
    )
