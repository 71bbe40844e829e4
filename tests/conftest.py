import json
import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads: the workers share the cores with daemons
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of hundreds of processes would compile the package again

from tests import schedule
from tests.lab import ROOT, confine_lsl

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C, and so would its children
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    config.pluginmanager.register(schedule)


@pytest.fixture(scope="session", autouse=True)
def _loopback_lsl(tmp_path_factory):
    confine_lsl(tmp_path_factory.mktemp("lsl"))


@pytest.fixture(scope="session")
def lsl(_loopback_lsl):
    from bci_rt.errors import BadInput
    from bci_rt.lsl import load_lsl

    try:
        return load_lsl()
    except BadInput as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def public_data():
    """Third-party recordings, which may not be redistributed. docs/measurements.md lists them."""
    folder = Path(os.environ.get("BCI_RT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public recordings are absent; set BCI_RT_DATA to their folder")
    return folder


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run `bci-rt` in this process. An exception that would be a traceback fails the test."""
    from bci_rt.cli.main import main

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["bci-rt", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
        out, err = capsys.readouterr()
        assert (exit_info.value.code or 0) == code, out + err
        return SimpleNamespace(out=out, err=err, json=json.loads(out) if "--json" in arguments and out else None)

    return run
