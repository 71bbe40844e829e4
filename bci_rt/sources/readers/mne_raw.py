"""BrainVision and FIF, through MNE-Python."""

import re
import warnings
from pathlib import Path

import mne
from mne.io.constants import FIFF

from bci_rt.errors import BadInput
from bci_rt.sources.channels import Channel
from bci_rt.sources.readers.options import Options
from bci_rt.sources.recording import Annotation, Recording, in_microvolts

_JOINS = ("New Segment", "BAD boundary", "EDGE boundary")  # where separate recordings were put end to end
_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def read(path: Path, options: Options) -> Recording:
    brainvision = path.suffix.lower() == ".vhdr"
    notes = _check_header(path) if brainvision else []
    with warnings.catch_warnings(record=True, action="always") as caught, mne.use_log_level("warning"):
        raw = mne.io.read_raw_brainvision(path) if brainvision else mne.io.read_raw_fif(path)
    if any("Invalid tag" in str(warning.message) for warning in caught):
        notes.append("The file is cut short. What comes before the break was read.")
    rate, channels = raw.info["sfreq"], []
    for channel, kind in zip(raw.info["chs"], raw.get_channel_types(), strict=True):
        unit = "V" if channel["unit"] == FIFF.FIFF_UNIT_V and kind != "stim" else ""
        # MNE calls every BrainVision voltage EEG, and the label may know better.
        declared = "" if brainvision and kind == "eeg" else kind
        channels.append(Channel(channel["ch_name"], declared, unit, channel["ch_name"] in raw.info["bads"]))
    # MNE brings BrainVision's other units, such as µS, to their base unit. They stay as the file gives them.
    sizes = [ch["range"] if brainvision and not c.unit else 1 for ch, c in zip(raw.info["chs"], channels, strict=True)]
    details, signal = in_microvolts(
        channels, lambda start, stop: raw.get_data(None, start, stop, verbose="error").T / sizes
    )
    annotations, breaks = [], set()
    for mark in raw.annotations:
        start = mark["onset"] - raw.first_time
        if mark["description"].startswith(_JOINS):
            breaks.add(round(start * rate))
        else:  # a marker of one sample is an instant
            annotations.append(
                Annotation(start, start + mark["duration"] * (mark["duration"] * rate > 1.5), mark["description"])
            )
    if raw.n_times:
        signal(raw.n_times - 1, raw.n_times)  # a tail that cannot be read shows now, not at the end of a replay
    return Recording(
        path, "BrainVision" if brainvision else "FIF", rate, details, int(raw.n_times), signal,
        breaks=tuple(sorted(n for n in breaks if 0 < n < raw.n_times)),
        annotations=tuple(annotations), notes=tuple(notes),
    )  # fmt: skip


def _check_header(path: Path) -> list[str]:
    """Refuse what MNE would allocate or misread on the header's word alone, and return notes."""
    text = path.read_text("latin-1")
    facts = {key.casefold(): value.strip() for key, value in re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE)}
    claimed, listed = int(facts["numberofchannels"]), sum(bool(re.fullmatch(r"ch\d+", key)) for key in facts)
    if claimed > listed:
        raise BadInput(f"{path} claims {claimed} channels, and lists {listed}. Use another copy.")
    data, notes = path.with_name(facts["datafile"]), []
    if facts.get("markerfile", "").isascii() and not path.with_name(facts.get("markerfile") or path.name).exists():
        notes.append(f"Its marker file {facts['markerfile']} is missing, so it has no annotations.")
    if data.exists() and (size := _BYTES.get(facts.get("binaryformat", ""), 0) * claimed):
        samples, rest = divmod(data.stat().st_size, size)
        if rest or samples < int(facts.get("datapoints", 0)):
            if facts.get("dataorientation") == "VECTORIZED":
                raise BadInput(f"{data} is cut short, and its channels lie end to end. Use another copy.")
            notes.append(f"{data.name} is cut short. Its first {samples} samples were read.")
    return notes
