"""What a power cut would leave. No power is cut: the calls to fsync are watched."""

import os
from pathlib import Path

import pytest

from bci_rt.effector.keys import add_client
from bci_rt.files import atomic_write
from bci_rt.service.recorder import Appender
from bci_rt.settings import load_settings
from bci_rt.storage.rescue import rescue
from bci_rt.storage.session import create_session


@pytest.fixture
def lost(monkeypatch, tmp_path):
    """Return a function that lists what has no synced content, or no synced name in its folder."""
    contents, names, fsync = {}, set(), os.fsync

    def watched(descriptor):
        fsync(descriptor)
        status = os.fstat(descriptor)
        contents[status.st_ino] = status.st_size
        if os.path.isdir(descriptor):  # noqa: PTH112
            names.update((status.st_ino, entry.name, entry.inode()) for entry in os.scandir(descriptor))

    def is_safe(path):
        status = path.stat()
        named = (path.parent.stat().st_ino, path.name, status.st_ino) in names
        return named and (path.is_dir() or contents.get(status.st_ino) == status.st_size)

    monkeypatch.setattr(os, "fsync", watched)
    return lambda: sorted(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if not is_safe(path))


def test_a_plain_write_would_be_lost_and_an_atomic_one_would_not(lost, tmp_path):
    with atomic_write(tmp_path / "kept") as file:
        file.write(b"model")
    (tmp_path / "plain").write_bytes(b"model")
    assert lost() == ["plain"]


def test_a_new_session_and_its_recording_are_on_the_disk(lost, tmp_path):
    with atomic_write(tmp_path / "monday.npz") as file:
        file.write(b"checkpoint")
    folder = create_session(load_settings(None, [f"storage.directory='{tmp_path}/a/b'"]), tmp_path / "monday.npz")
    appender = Appender(folder / "log.jsonl")
    appender.waiting = b"{}\n"
    appender.flush()
    assert {path.name for path in folder.iterdir()} >= {"settings.toml", "session.json", "resumed.npz", "log.jsonl"}
    assert lost() == []


def test_a_rescued_copy_and_new_keys_are_on_the_disk(lost, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    copy = rescue(Path("monday"), lambda folder: (folder / "recording.xdf").write_bytes(b"samples"))
    add_client(tmp_path / "keys", "exo")
    assert copy.parent == tmp_path
    assert lost() == []


def test_a_part_that_a_vanishing_disk_kept_is_not_written_twice(tmp_path):
    appender = Appender(tmp_path / "log")
    appender.waiting = b"one\n"
    appender.flush()
    (tmp_path / "log").write_bytes(b"one\ntw")
    appender.waiting = b"two\n"
    appender.flush()
    assert (tmp_path / "log").read_bytes() == b"one\ntwo\n"
