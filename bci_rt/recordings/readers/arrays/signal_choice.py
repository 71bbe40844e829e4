"""Which of a file's named arrays is the signal."""

import re
from pathlib import Path

import numpy as np

from bci_rt.errors import BadInput, listing
from bci_rt.recordings.readers.arrays.contents import Contents, Variable, field_of, look_up, struct_of
from bci_rt.sources import kinds
from bci_rt.text import canonical

_USUAL = ("signal", "data", "ecog", "eeg", "trial")
_TABLE_WORDS = re.compile(
    r"elec.*|.*locs?|.*pos|positions?|coord.*|xyz|mni|tal|vert.*|tri|faces|cortex|mesh|layout|grad"
    r"|.*info|trl|idx|inds?|index|indices|events?|onsets?"
)
_NARROW = 4  # columns of a table of positions or indices, at most
_SHORT = 512  # rows of a table of electrodes or trials, at most


def choose_signal(path: Path, contents: Contents, asked: str | None) -> str:
    name = _named(path, contents, asked) if asked else _evident(path, contents)
    if name in contents.faults:
        raise contents.faults[name]
    return name


def _named(path: Path, contents: Contents, asked: str) -> str:
    """A toolbox's samples also go by the name of their struct, or the last part of that."""
    stores = [*contents.stores, *contents.faults]
    names = [*stores, *contents.variables]
    if canonical(asked) not in map(canonical, names):
        meant = [name for name in stores if canonical(asked) in (canonical(struct_of(name)), field_of(struct_of(name)))]
        if len(meant) == 1:
            return meant[0]
    name = look_up(path, "--signal", asked, names)
    variable = contents.variables.get(name)
    if variable and not variable.is_matrix:
        raise BadInput(
            f"--signal: {asked} in {path}, of shape {variable.shape}, does not fit. "
            "Name a matrix of samples and channels, or save trials as FieldTrip or EEGLAB do."
        )
    return name


def _evident(path: Path, contents: Contents) -> str:
    variables = contents.variables
    stores = [*contents.stores, *contents.faults]
    if "signal" in variables and variables["signal"].is_matrix:
        return "signal"
    owned = tuple(f"{struct_of(name)}." for name in stores if struct_of(name))
    largest = max((variable.size for variable in variables.values()), default=0)
    plain = [
        name
        for name, variable in variables.items()
        if variable.is_matrix and not name.startswith(owned) and not _is_table(name, variable, largest)
    ]
    usual = stores + [name for name in plain if field_of(name) in _USUAL]
    whole = [name for name in usual if not _is_entry(name)]
    found = whole or _by_shape(variables, plain) or usual
    if len(found) > 1 and set(found) <= set(stores):
        found = [name for name in found if kinds.is_brain(field_of(struct_of(name)))] or found
    if len(found) == 1:
        return found[0]
    raise _unclear(path, contents, found, largest)


def _unclear(path: Path, contents: Contents, found: list[str], largest: int) -> BadInput:
    variables = contents.variables
    shapes = {name: f" ({len(store.channels)}, {store.length})" for name, store in contents.stores.items()}
    by_size = sorted(variables, key=lambda name: -variables[name].size)
    shapes |= {name: f" {variables[name].shape}" for name in by_size}
    if not found and not any(variable.is_matrix for variable in variables.values()):
        return BadInput(
            f"{path} holds no matrix of samples and channels; it has "
            f"{listing(name + shape for name, shape in shapes.items()) or 'no arrays'}. "
            "Save the signal as one, or its trials as FieldTrip or EEGLAB do."
        )
    described = listing(name + shapes.get(name, "") for name in found or shapes)
    remedy = "Name it with --signal."
    if not found and _cut_size(variables) >= largest:
        remedy = "Name one matrix with --signal. Trials are joined only if they are saved as FieldTrip or EEGLAB do."
    return BadInput(f"It is not clear which variable of {path} is the signal: {described}. {remedy}")


def _by_shape(variables: dict[str, Variable], plain: list[str]) -> list[str]:
    """Return the arrays with several channels, unless most values are in trials. A vector needs a name like ecog."""
    cut = _cut_size(variables)
    fitting = [
        name for name in plain if not _is_entry(name) and variables[name].size > cut and not kinds.objection(name)
    ]
    wide = [name for name in fitting if not variables[name].is_vector]
    if any(min(variables[name].shape) > _NARROW for name in wide):
        return wide
    long = [name for name in fitting if variables[name].is_vector and variables[name].size > _SHORT]
    return wide + [name for name in long if kinds.is_brain(field_of(name))]


def _is_entry(name: str) -> bool:
    """Whether it is one of several in a cell or a struct array."""
    return "{" in name or "(" in name


def _cut_size(variables: dict[str, Variable]) -> int:
    """Return the number of values that may be trials."""
    return sum(variable.size for name, variable in variables.items() if _is_entry(name) or len(variable.shape) > 2)


def _is_table(name: str, variable: Variable, largest: int) -> bool:
    """Whether an array looks like positions or indices."""
    shape = (*variable.shape, 1)[:2]
    words = re.findall(r"[a-z]+", canonical(name))
    if "cfg" in words:
        return True
    usual = field_of(name) in _USUAL
    short = max(shape) <= _SHORT
    if any(map(_TABLE_WORDS.fullmatch, words)) and (short or (min(shape) <= _NARROW and not usual)):
        return True
    if short and variable.size < largest and (min(shape) <= _NARROW or 10 * variable.size < largest):
        return True
    if min(shape) > _NARROW or usual:
        return False
    first = variable.rows(shape.index(max(shape)), 0, min(max(shape), _SHORT))[:, 0].astype(float)
    return short or bool((first == np.round(first)).all() and (first[1:] > first[:-1]).all())
