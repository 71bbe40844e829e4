"""Finding the time series in an NWB file, through its soft and external links."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import h5py


@dataclass
class Contents:
    """The keys are paths within the file."""

    series: dict[str, h5py.Group] = field(default_factory=dict)
    linked: set[str] = field(default_factory=set)  # the series that are reached through a link
    broken: dict[str, str] = field(default_factory=dict)  # links that lead nowhere, and what each is missing


def contents_of(file: h5py.File) -> Contents:
    """Links are followed last, so a series is found first where it is stored."""
    found = Contents()
    seen = {file["/"]}
    waiting = deque([("", file["/"], False)])
    while waiting:
        place, group, linked = waiting.popleft()
        members = {name: _member(group, name) for name in group if name != "specifications"}
        for name in (name for name, member in members.items() if member is None):
            found.broken[f"{place}/{name}".lstrip("/")] = _missing(group, name)
        if _is_series(members):
            found.series[place] = group
            if linked:
                found.linked.add(place)
            continue
        if place and group in seen:
            continue
        seen.add(group)
        for name, member in members.items():
            if not isinstance(member, h5py.Group):
                continue
            inner = f"{place}/{name}".lstrip("/")
            if linked or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                waiting.append((inner, member, True))
            else:
                waiting.appendleft((inner, member, False))
    found.series = dict(sorted(found.series.items(), key=lambda item: (item[0] in found.linked, item[0])))
    return found


def dataset(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """Return a dataset, unless it is absent or its link is broken."""
    member = _member(group, name)
    return member if isinstance(member, h5py.Dataset) else None


def _member(group: h5py.Group, name: str) -> Any:
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise  # that is damage
        return None


def _missing(group: h5py.Group, name: str) -> str:
    link = group.get(name, getlink=True)
    return f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path


def _is_series(members: dict[str, Any]) -> bool:
    data = members.get("data")
    timed = any(isinstance(members.get(name), h5py.Dataset) for name in ("timestamps", "starting_time"))
    return timed and isinstance(data, h5py.Dataset) and data.ndim > 0 and data.size > 0
