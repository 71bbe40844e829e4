import os
import subprocess
import sys

import pytest

from bci_rt.effector.sockets import free_endpoints
from tests.lab import CLI
from tests.signals import QUICK, write_npz

WATCHED = """
import atexit, sys
heavy = {"numpy", "scipy", "numba", "sklearn", "mne", "pylsl", "matplotlib"}
atexit.register(lambda: print("imported:", sorted(heavy & set(sys.modules))))
from bci_rt.cli.main import main
main()
"""


@pytest.mark.parametrize(("command", "code"), [("--help", 0), ("ctl stop --endpoint {}", 1)])
def test_help_and_ctl_import_nothing_heavy(command, code):
    arguments = command.format(*free_endpoints(1)).split()
    result = subprocess.run([sys.executable, "-c", WATCHED, *arguments], capture_output=True, text=True)
    assert (result.returncode, result.stdout.splitlines()[-1]) == (code, "imported: []")
    assert "Traceback" not in result.stderr


def test_without_liblsl_only_lsl_is_missing(tmp_path):
    (tmp_path / "pylsl.py").write_text("raise RuntimeError('LSL binary library file was not found.')")
    options = {"capture_output": True, "text": True, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    replay = ["replay", write_npz(tmp_path / "r.npz", 10), "--target=move", *(f"--set={each}" for each in QUICK)]
    assert subprocess.run([*CLI, *replay], **options).returncode == 0
    streams = subprocess.run([*CLI, "streams"], **options)
    assert (streams.returncode, "PYLSL_LIB" in streams.stderr) == (2, True)


@pytest.mark.parametrize(("content", "message"), [(None, "does not exist"), ("# a comment\n[lab]\n", "line 1")])
def test_an_lsl_file_that_liblsl_would_ignore_is_refused(tmp_path, monkeypatch, content, message):
    from bci_rt.errors import BadInput
    from bci_rt.lsl import _users_config

    if content:
        (tmp_path / "lsl.cfg").write_text(content)
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "lsl.cfg"))
    with pytest.raises(BadInput, match=message):
        _users_config()
