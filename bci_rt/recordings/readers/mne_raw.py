"""BrainVision and FIF, through MNE-Python, and any `Raw` that the user has opened with it."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.event_names import is_bad, is_cue
from bci_rt.recordings.pulses import CODE_BITS, has_flags
from bci_rt.recordings.readers.common import Loaders, extended
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.readers.second_file import annotated_by, labelled_by
from bci_rt.recordings.recording import Annotation, Recording, Series, in_microvolts
from bci_rt.sources.channels import Channel, microvolts_per
from bci_rt.text import canonical, encoding_of

_CODE = re.compile(r"[A-Z]? *(\d+)")  # such as "S  1"
_EXCERPT_SECONDS = 30  # in which a stim channel is expected to come to rest
_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_FIF_UNITS = {
    FIFF.FIFF_UNIT_V: "V",
    FIFF.FIFF_UNIT_T: "T",
    FIFF.FIFF_UNIT_T_M: "T/m",
    FIFF.FIFF_UNIT_M: "m",
    FIFF.FIFF_UNIT_KG: "kg",
    FIFF.FIFF_UNIT_SEC: "s",
    FIFF.FIFF_UNIT_A: "A",
    FIFF.FIFF_UNIT_RAD: "rad",
    FIFF.FIFF_UNIT_HZ: "Hz",
    FIFF.FIFF_UNIT_N: "N",
    FIFF.FIFF_UNIT_PA: "Pa",
    FIFF.FIFF_UNIT_OHM: "Ohm",
    FIFF.FIFF_UNIT_S: "S",
    FIFF.FIFF_UNIT_CEL: "°C",
    FIFF.FIFF_UNIT_PX: "px",
}


def read(path: Path, options: Options) -> Recording:
    return _read_brainvision(path) if path.suffix.lower() in (".vhdr", ".ahdr") else _read_fif(path)


def from_raw(raw: Any) -> Recording:
    """Take a copy, since MNE's methods change a `Raw` in place."""
    if not isinstance(raw, mne.io.BaseRaw):
        raise BadInput(f"A recording is read from a path or an MNE Raw, and this is of type {type(raw).__name__}.")
    return _recording(Path(raw.filenames[0] or "Raw"), "MNE Raw", raw.copy(), _typed_channels(raw))


def _read_fif(path: Path) -> Recording:
    with warnings.catch_warnings(record=True, action="always") as caught, mne.use_log_level("warning"):
        raw = mne.io.read_raw_fif(path, on_split_missing="warn")
        roles = mne.io.show_fiff(path, tag=FIFF.FIFF_REF_ROLE)  # of the other parts that it refers to
    said = " ".join(str(warning.message) for warning in caught)
    parts = raw.filenames
    notes = [f"It is split over {len(parts)} files, which are read as one."] if len(parts) > 1 else []
    if "Invalid tag" in said:
        notes.append("The file is cut short. What comes before the break was read.")
    if f"[{int(FIFF.FIFFV_ROLE_PREV_FILE)}]" in roles:
        notes.append(f"The part before {path.name} is missing or renamed, so the start of the recording was not read.")
    if "Split raw file" in said:
        notes.append(f"The part after {parts[-1].name} is missing or renamed. What comes before it was read.")
    return extended(_recording(path, "FIF", raw, _typed_channels(raw)), notes=notes)


def _read_brainvision(path: Path) -> Recording:
    header = _header(path)
    notes = _check_header(path, header)
    marker_file = path.parent / header.get("markerfile", "")
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        raw = _open_brainvision(path, marker_file)
    if not len(raw.annotations) and not marker_file.exists():
        notes.append(f"Its marker file {header['markerfile']} is missing, so it has no annotations.")
    # MNE brings those of BrainVision's units that it knows to their base unit. This undoes it.
    sizes = np.array([channel["range"] for channel in raw.info["chs"]])
    return extended(_recording(path, "BrainVision", raw, _brainvision_channels(raw, header), sizes), notes=notes)


def _recording(path: Path, format: str, raw: Any, channels: list[Channel], sizes: Array | float = 1.0) -> Recording:
    rate = raw.info["sfreq"]
    length = int(raw.n_times)
    codes = [n for n, channel in enumerate(channels) if not channel.neural]
    flagged = [n for n, channel in enumerate(channels) if channel.kind == "stim" and _is_flagged(raw, n)]

    def samples(start: int, stop: int) -> Array:
        values = raw.get_data(None, start, stop, verbose="error").T / sizes
        # A calibration in single precision moves a code off its whole number.
        whole = np.rint(values[:, codes])
        values[:, codes] = np.where(np.isclose(values[:, codes], whole, rtol=2e-7, atol=0), whole, values[:, codes])
        values[:, flagged] %= CODE_BITS + 1
        return values

    details, signal = in_microvolts(channels, samples)
    annotations = _annotations(raw.annotations, raw.first_time, rate)
    if length:
        signal(length - 1, length)  # a tail that cannot be read shows now, not at the end of a replay
    return Recording(
        path,
        format,
        rate,
        details,
        length,
        signal,
        series=_by_type(annotations, raw.ch_names),
        annotations=tuple(annotations),
        notes=tuple(f"The codes of {channels[n].label} are its low 16 bits, without the flags above." for n in flagged),
    )


def _is_flagged(raw: Any, channel: int) -> bool:
    stop = min(raw.n_times, round(_EXCERPT_SECONDS * raw.info["sfreq"]))
    values = np.nan_to_num(raw.get_data([channel], 0, stop, verbose="error"))
    return has_flags(raw.ch_names[channel], np.rint(values).astype(np.int64))


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    """MNE also saves annotations on their own, in a file whose name says so."""
    if not re.search(r"annot\.fif(\.gz)?$", path.name):
        return labelled_by(recording, read(path, Options()))
    with mne.use_log_level("error"):
        return annotated_by(recording, _annotations(mne.read_annotations(path), 0.0, recording.rate), path)


def _annotations(marks: Any, first_time: float, rate: float) -> list[Annotation]:
    """A marker of one sample is an instant."""
    starts = marks.onset - first_time
    lengths = marks.duration * (marks.duration * rate > 1.5)
    return [Annotation(*mark) for mark in zip(starts, starts + lengths, map(str, marks.description), strict=True)]


def _by_type(annotations: Sequence[Annotation], labels: Sequence[str]) -> Loaders:
    """Make a series of each type of `Type/Description`, so that a response does not end a stimulus."""
    groups = defaultdict(list)
    for annotation in annotations:
        kind, _, description = annotation.text.partition("/")
        if kind and description.strip() and is_cue(annotation.text) and not is_bad(annotation.text):
            groups[kind].append(annotation._replace(text=description.strip()))
    taken = {"annotations", *map(canonical, labels)}
    return {kind: partial(_series, marks) for kind, marks in groups.items() if canonical(kind) not in taken}


def _series(marks: Sequence[Annotation]) -> Series:
    starts, stops, texts = map(np.array, zip(*marks, strict=True))
    codes = [float(found[1]) for text in texts if (found := _CODE.fullmatch(text))]
    only_codes = len(codes) == len(texts) and len(set(codes)) == len(set(texts))
    return Series.of_intervals(starts, stops, np.array(codes) if only_codes else texts)


def _typed_channels(raw: Any) -> list[Channel]:
    channels = []
    for facts, kind in zip(raw.info["chs"], raw.get_channel_types(), strict=True):
        unit = "" if kind == "stim" else _FIF_UNITS.get(facts["unit"], "")
        channels.append(Channel(facts["ch_name"], kind, unit, facts["ch_name"] in raw.info["bads"]))
    return channels


def _brainvision_channels(raw: Any, header: dict[str, str]) -> list[Channel]:
    """The format has no types. MNE calls a channel EEG, unless it has no voltage or lacks the position of others."""
    channels = []
    kinds = raw.get_channel_types()
    for number, (label, kind) in enumerate(zip(raw.ch_names, kinds, strict=True), 1):
        fields = header[f"ch{number}"].split(",")
        unit = (fields[3].replace("Â", "").strip() if len(fields) > 3 else "") or "µV"
        misjudged = "eeg" not in kinds or unit == "μV"  # MNE knows the micro sign, and not the Greek letter
        if kind == "eeg" or (kind == "misc" and misjudged and unit.endswith("V") and microvolts_per(unit)):
            kind = ""
        channels.append(Channel(label, kind, "" if kind == "stim" or unit == "n/a" else unit))
    return channels


def _open_brainvision(path: Path, marker_file: Path) -> Any:
    if not path.suffix.islower():
        raise BadInput(
            f"MNE opens {path} only by a suffix in lower case. Rename it to {path.stem}{path.suffix.lower()}."
        )
    try:
        return mne.io.read_raw_brainvision(path)
    except UnicodeDecodeError:  # it looks for the date in the marker file without regard to its code page
        raw = mne.io.read_raw_brainvision(path, overrides={"marker_fname": False})
        marks = mne.read_annotations(marker_file, raw.info["sfreq"])
        return raw.set_annotations(mne.Annotations(marks.onset, marks.duration, marks.description))


def _header(path: Path) -> dict[str, str]:
    """Return its keys and values, without the positions, which have the keys of the channels."""
    text = path.read_text(encoding_of(path), "replace")
    text = re.sub(r"(?s)\[Coordinates\].*?(?=\n\[|\Z)", "", text.partition("[Comment]")[0])
    return {key.casefold(): value.strip() for key, value in re.findall(r"^(\w+) *=(.*)$", text, re.MULTILINE)}


def _check_header(path: Path, header: dict[str, str]) -> list[str]:
    """Check the header against the data, because MNE trusts it. Return a note if the data are cut short."""
    claimed = int(header["numberofchannels"])
    listed = sum(bool(re.fullmatch(r"ch\d+", key)) for key in header)
    if claimed > listed:
        raise BadInput(f"{path} claims {claimed} channels, and lists {listed}. Use another copy.")
    data = path.parent / header["datafile"]
    stored = claimed + (path.suffix.lower() == ".ahdr")  # a V-Amp stores one more than it lists
    if data.exists() and (size := _BYTES.get(header.get("binaryformat", ""), 0) * stored):
        samples, rest = divmod(data.stat().st_size, size)
        if rest or samples < int(header.get("datapoints", 0)):
            if header.get("dataorientation") == "VECTORIZED":
                raise BadInput(f"{data} is cut short, and its channels lie end to end. Use another copy.")
            return [f"{data.name} is cut short. Its first {samples} samples were read."]
    return []
