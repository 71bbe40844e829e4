"""From the path that the user gave to the file to read, and the module that reads it."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from bci_rt.errors import BadInput, listing

_SUFFIXES = {
    "xdf": (".xdf",),
    "edf": (".edf", ".bdf"),
    "mne_raw": (".vhdr", ".ahdr", ".fif", ".fif.gz"),
    "amplifiers.bci2000": (".dat",),
    "nwb": (".nwb",),
    "arrays.matlab": (".mat", ".set"),
    "arrays.numpy_archive": (".npz",),
    "tables.table": (".csv", ".tsv", ".txt"),
    "amplifiers.blackrock": (".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6", ".nev", ".nf3", ".nf6"),
    "amplifiers.nihon_kohden": (".eeg",),
    "amplifiers.micromed": (".trc",),
    "amplifiers.tdt": (".tsq", ".tev", ".sev"),
    "amplifiers.intan": (".rhd", ".rhs"),
}
# Files that stand for the one with the same stem and another suffix.
_COMPANIONS = {".vmrk": ".vhdr", ".amrk": ".ahdr", ".fdt": ".set", ".tbk": ".tsq", ".tev": ".tsq"}
_COMPANIONS |= dict.fromkeys((".pnt", ".21e", ".log"), ".eeg")
_FIF_PART = re.compile(r"(.*_split-)(\d+)(_.*\.fif)|(.*-)(\d+)(\.fif)")  # as BIDS and as Neuromag number them
_NIHON_KOHDEN = (b"EEG-", b"QI-4", b"DAE-")  # how the names of its devices begin, and so its files


def locate(path: Path) -> tuple[Path, str]:
    """Return the file to read, and the module that reads it."""
    if not path.exists():
        raise BadInput(f"{path} does not exist. Check the path.")
    if path.is_dir():
        return _in_folder(path)
    if header := _header_of(path):
        return locate(header)
    if path.stat().st_size == 0:
        raise BadInput(f"{path} is empty. Check that it was written or copied to its end.")
    if path.name == "recording.xdf" and path.with_name("session.json").is_file():
        return path, "session"
    if module := _module(path):
        return path, module
    if path.suffix.lower() in (".eeg", ".vmrk"):
        raise BadInput(
            f"{path} is not from Nihon Kohden, and BrainVision's header {path.stem}.vhdr is not beside it. "
            "Name the .vhdr file that belongs to it."
        )
    known = ", ".join(suffix for suffixes in _SUFFIXES.values() for suffix in suffixes)
    raise BadInput(f"{path} is not a recording by its name. The formats are: {known}.")


def common_name(path: Path) -> Path:
    """Return a name that is the same for all the files and folders through which one recording can be read."""
    file, module = locate(path)
    if file.is_dir() and module != "arrays.neurotycho":
        ((_, name),) = _recordings_in(file)
        return name.resolve()
    return _recording_of(file, module).resolve()


def beside(path: Path, suffix: str) -> Path | None:
    """Return the file with the same stem and this suffix, in any letter case."""
    spellings = (path.with_suffix(spelling) for spelling in (suffix.lower(), suffix.upper(), suffix.title()))
    return next((file for file in spellings if file.is_file()), None)


def _in_folder(folder: Path) -> tuple[Path, str]:
    if (folder / "session.json").is_file():
        return folder / "recording.xdf", "session"
    if any(folder.glob("ECoG_ch*.mat")):
        return folder, "arrays.neurotycho"
    recordings = _recordings_in(folder)
    if len(recordings) != 1:
        names = listing(str(files[-1].relative_to(folder)) for files in recordings.values())
        raise BadInput(f"{folder} holds {len(recordings)} recordings{names and f' ({names})'}. Name the files to read.")
    (((module, _), files),) = recordings.items()
    return locate(files[0]) if len(files) == 1 else (files[0].parent, module)


def _recordings_in(folder: Path) -> dict[tuple[str, Path], list[Path]]:
    recordings = defaultdict(list)
    for file in sorted(folder.rglob("*")):
        if file.name.startswith("._") or file.is_dir():  # macOS leaves such a file beside each file it copies
            continue
        module = _module(file)
        if module in (None, "tables.table") or _header_of(file):  # in a folder, tables accompany a recording
            continue
        recordings[module, _recording_of(file, module)].append(file)
    return recordings


def _recording_of(file: Path, module: str) -> Path:
    """Return what the files of one recording have in common."""
    if file.suffix.lower() == ".sev":  # named by store and channel, it belongs to the index in its folder
        index = min(file.parent.glob("*.[tT][sS][qQ]"), default=None)
        return index.with_suffix("") if index else file.parent
    return file.with_suffix("") if module in ("amplifiers.blackrock", "amplifiers.tdt") else file


def _header_of(path: Path) -> Path | None:
    """Return the file through which this one is read, if it is only a part of a recording."""
    suffix = path.suffix.lower()
    if suffix == ".dat":
        intan = path.with_name("info.rhd")
        in_layout = path.with_name("time.dat").is_file()
        return beside(path, ".vhdr") or ((beside(intan, ".rhd") or beside(intan, ".rhs")) if in_layout else None)
    if suffix == ".eeg" and not _module(path):
        return beside(path, ".vhdr") or beside(path, ".ahdr")
    return beside(path, _COMPANIONS[suffix]) if suffix in _COMPANIONS else _part_before(path)


def _part_before(path: Path) -> Path | None:
    """Return the FIF file that leads on to this one. The names only suggest it: run-2.fif may be another run."""
    if not (match := _FIF_PART.fullmatch(path.name)):
        return None
    from mne.io import read_raw_fif

    head, number, tail = filter(None, match.groups())
    for name in (f"{head}{int(number) - 1:0{len(number)}}{tail}", f"{head}{int(number) - 1}{tail}", head[:-1] + tail):
        with suppress(Exception):  # a file that is absent or damaged leads nowhere
            parts = read_raw_fif(path.with_name(name), on_split_missing="ignore", verbose="error").filenames
            if any(map(path.samefile, parts[1:])):
                return path.with_name(name)
    return None


def _module(path: Path) -> str | None:
    module = next((module for module, suffixes in _SUFFIXES.items() if path.name.lower().endswith(suffixes)), None)
    if module == "amplifiers.nihon_kohden":
        if not path.exists():  # a link to a file that was not fetched
            return None
        with path.open("rb") as file:
            return module if file.read(4) in _NIHON_KOHDEN else None
    return module
