"""The text files of a TDT block, which say what the headers of its .sev files cannot."""

import re
from pathlib import Path


def listed_rates(folder: Path) -> dict[str, float]:
    """Return each store's rate in the block's .Tbk file."""
    rates = {}
    for file in folder.glob("[!.]*.[tT][bB][kK]"):
        for store in file.read_text("latin-1").split("NAME=StoreName;")[1:]:
            name = re.search(r"VALUE=([^;]*);", store)
            rate = re.search(r"NAME=SampleFreq;[^\n]*?VALUE=(\d+\.?\d*);", store)
            if name and rate:
                rates[name[1]] = float(rate[1])
    return rates


def logged_runs(log: Path, length: int, due: int) -> list[tuple[int, int, int]]:
    """Return the runs without a gap among the `length` samples that a streamer's log describes.

    Each is its first sample on the block's clock, its place in the file, and its length. The first begins at `due`,
    or later. The log counts samples from 1.
    """
    text = log.read_text("latin-1") if log.is_file() else ""
    started = re.search(r"recording started at sample: (\d+)", text)
    first = int(started[1]) if started else due + 1
    shift = max(0, due + 1 - first) - 1
    place = 0
    runs = []
    for last, resumed in re.findall(r"last saved sample: (\d+), new saved sample: (\d+)", text):
        count = min(max(0, int(last) - first + 1), length - place)
        runs.append((first + shift, place, count))
        first, place = int(resumed), place + count
    return [run for run in (*runs, (first + shift, place, length - place)) if run[2]]
