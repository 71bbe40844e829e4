"""BCI2000 data files, formats 1.0 and 1.1.

A text header is followed by samples, each of them every channel's value and then a vector of state bits.
"""

import re
from functools import partial
from pathlib import Path
from urllib.parse import unquote_to_bytes

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.recordings.readers.amplifiers.bci2000_units import gains, hertz, quantity
from bci_rt.recordings.readers.common import decoded
from bci_rt.recordings.readers.header_rate import usable_rate
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Read, Recording, numbered
from bci_rt.sources.channels import Channel

_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}


def read(path: Path, options: Options) -> Recording:
    size = path.stat().st_size
    with path.open("rb") as file:
        first = {k.lower(): v for k, v in re.findall(r"(\w+)=\s*(\S+)", file.readline(500).decode("latin-1"))}
        if not {"headerlen", "sourcech"} <= first.keys():
            raise BadInput(f"{path} does not begin like a BCI2000 file. For BrainVision, give the .vhdr file.")
        offset, width = int(first["headerlen"]), int(first["sourcech"])
        state_bytes = int(first.get("statevectorlen") or first["statevectorlength"])
        if not (0 < offset <= size and 0 < width <= size and 0 <= state_bytes <= size):
            raise BadInput(
                f"{path} has {size} bytes, but claims a header of {offset}, {width} channels and {state_bytes} "
                "bytes of state. It is cut short or damaged; use another copy."
            )
        file.seek(0)
        states, parameters = _definitions(file.read(offset).decode("latin-1"))
    if (kind := first.get("dataformat", "int16")) not in _TYPES:
        raise BadInput(f"{path} has samples of type {kind}. BCI2000 defines {', '.join(_TYPES)}.")
    row = np.dtype([("values", _TYPES[kind], (width,)), ("states", "u1", (state_bytes,))])
    length, rest = divmod(size - offset, row.itemsize)
    notes = [f"The file is cut short: its last {rest} bytes are not a whole sample."] if rest else []

    scale, zero, units, calibration_notes = _calibration(parameters, width)
    names = _list(parameters.get("ChannelNames", ["0"]))
    labels = [name or default for name, default in zip(names + [""] * width, numbered(width), strict=False)]
    details = tuple(Channel(label, unit=unit) for label, unit in zip(labels, units, strict=True))
    if any(units) and (bare := [channel.label for channel in details if not channel.unit]):
        notes.append(f"With no unit on their gain, unlike the others, so not taken for µV: {listing(bare)}.")
    rate, rate_notes = usable_rate(path, hertz(_text(parameters.get("SamplingRate", ["%"])[0])), options)

    def rows(start: int, stop: int) -> Array:
        return np.fromfile(path, row, stop - start, offset=offset + start * row.itemsize)

    def samples(start: int, stop: int) -> Array:
        return (rows(start, stop)["values"] - zero) * scale

    def state(first_bit: int, bits: int, start: int, stop: int) -> Array:
        own = rows(start, stop)["states"][:, first_bit // 8 : (first_bit + bits + 7) // 8]
        return np.unpackbits(own, axis=1, bitorder="little")[:, first_bit % 8 :][:, :bits] @ 2.0 ** np.arange(bits)

    for name, (first_bit, bits) in states.items():
        if first_bit < 0 or not 0 < bits <= min(64, 8 * state_bytes - first_bit):
            raise BadInput(f"{path} puts the state {name} outside its state vector. Use another copy.")
    columns: dict[str, Read] = {name: partial(state, *place) for name, place in states.items()}
    form = f"BCI2000 {first.get('bci2000v', '1.0')}"
    notes += calibration_notes + rate_notes
    return Recording(path, form, rate, details, length, samples, columns=columns, notes=tuple(notes))


def _calibration(parameters: dict[str, list[str]], width: int) -> tuple[Array, Array, list[str], list[str]]:
    """Return each channel's gain, offset and unit, and a note if the file does not give them."""
    found = gains(_list(parameters.get("SourceChGain", ["0"]))[:width])
    scale = np.array([gain for gain, _ in found])
    zero = np.array([quantity(entry)[0] for entry in _list(parameters.get("SourceChOffset", ["0"]))[:width]])
    if len(scale) == len(zero) == width and np.isfinite([scale, zero]).all():
        return scale, zero, [unit for _, unit in found], []
    note = "It has no gain and offset for every channel, so the values are the converter's own."
    return np.ones(width), np.zeros(width), [""] * width, [note]


def _definitions(header: str) -> tuple[dict[str, tuple[int, int]], dict[str, list[str]]]:
    """Return each state's first bit and length, and each parameter's words."""
    states = {}
    parameters = {}
    section = ""
    for line in header.split("\n")[1:]:
        words = line.partition("//")[0].split()
        if line.startswith("["):
            section = line.casefold()
        elif "state" in section and words:
            name, bits, _, byte, bit = words[:5]
            states[name] = 8 * int(byte) + int(bit), int(bits)
        elif "parameter" in section and len(words) > 3:
            parameters[words[2].removesuffix("=")] = words[3:]
    return states, parameters


def _list(words: list[str]) -> list[str]:
    """A list begins with its length, or with a label for each entry in brackets."""
    if words[0][0] in "{[":
        labels, rest = re.split(r"[}\]]", " ".join(words)[1:], maxsplit=1)
        words = [str(len(labels.split())), *rest.split()]
    return [_text(word) for word in words[1 : 1 + int(words[0])]]


def _text(word: str) -> str:
    """Undo the percent encoding. A lone % is an empty text."""
    return "" if word == "%" else decoded(unquote_to_bytes(word.encode("latin-1")))
