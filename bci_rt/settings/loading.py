"""From a TOML file and `section.key=value` overrides to settings, and back."""

import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from bci_rt.errors import BadInput, suggestion
from bci_rt.settings.schema import EffectorSettings, Settings
from bci_rt.text import canonical, code_page_notes, encoding_of, read_text

_SECTIONS = {name: type(value) for name, value in Settings() if isinstance(value, BaseModel)}
_KEYS = [f"{name}.{key}" for name, section in _SECTIONS.items() for key in section.model_fields]
_Entry = tuple[list[str], Any]  # the parts of a setting's name, and its value


def load_settings(path: Path | None = None, overrides: Iterable[str] = (), defaults: Iterable[str] = ()) -> Settings:
    """Read settings. Overrides beat the file, and the file beats `defaults`, which are written alike."""
    return _validated([*map(_parse, defaults), *_read(path), *map(_parse, overrides)])


def load_effector_settings(path: Path | None, overrides: Iterable[str]) -> EffectorSettings:
    """Read the section [effector] alone, whatever is wrong in the others."""
    entries = [*_read(path), *map(_parse, overrides)]
    return _validated((name, value) for name, value in entries if canonical(name[0]) == "effector").effector


def _read(path: Path | None) -> Iterator[_Entry]:
    if path is None:
        return
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise BadInput(f"{path} is not valid TOML: {error}. Correct that line.") from None
    if document.pop("version", 1) != 1:
        raise BadInput(f"{path} is not in version 1 of the settings format. Upgrade bci-rt.")
    for section, table in document.items():
        if isinstance(table, dict):
            yield from (([section, key], value) for key, value in table.items())
        else:
            yield [section], table


def _validated(entries: Iterable[_Entry]) -> Settings:
    values: dict[str, Any] = {}
    for name, value in entries:
        _assign(values, name, value)
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        raise BadInput(_explain(error)) from None


def notes_on_file(path: Path) -> list[str]:
    """Return notes on a settings file's encoding. They quote a line with a setting rather than a comment."""
    lines = sorted(read_text(path).split("\n"), key=lambda line: line.partition("#")[0].isascii())
    return code_page_notes(path, encoding_of(path), lines)


def dump_settings(settings: Settings) -> str:
    """Return TOML that loads as the same settings."""
    return tomli_w.dumps(settings.model_dump(exclude_none=True))


def _parse(assignment: str) -> _Entry:
    name, equals, text = assignment.partition("=")
    if not equals:
        raise BadInput(f"--set {assignment} has no value. Write it as section.key=value.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text.strip()  # a word needs no quotes
    return name.split(".", 2), value


def _assign(values: dict[str, Any], path: list[str], value: Any) -> None:
    name = ".".join(map(canonical, path[:2]))
    if name not in _KEYS:
        misplaced = [key for key in _KEYS if key.endswith("." + canonical(path[:2][-1]))]
        raise BadInput(f"There is no setting {name}. {suggestion((misplaced or [name])[0], _KEYS)}")
    section, key = name.split(".")
    table = values.setdefault(section, {})
    if len(path) == 3:  # one entry of a table, such as task.limbs.hand
        earlier = table.get(key)
        value = (earlier if isinstance(earlier, dict) else {}) | {path[2].strip(): value}
    table[key] = value


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    name = ".".join(map(str, first["loc"][:2]))
    if first["type"] == "value_error":
        message = str(first["ctx"]["error"])
        return message if message.endswith("?") else message.rstrip(".") + "."
    if first["type"] == "string_pattern_mismatch":
        return f"{name} cannot be {first['input']!r}. Write an address such as tcp://127.0.0.1:5550."
    demands = dict.fromkeys(
        problem["msg"].removeprefix("Input ") for problem in error.errors() if problem["loc"][:2] == first["loc"][:2]
    )
    return f"{name} cannot be {first['input']!r}: it {', or '.join(demands)}."
