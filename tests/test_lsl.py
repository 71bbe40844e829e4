"""Loading liblsl and its settings. Nothing here makes a stream or a resolver, so no packet is sent."""

import os
import shutil
import subprocess
import sys

import pytest

from bci_rt.errors import BadInput
from bci_rt.lsl import LOOPBACK_CONFIG, _users_config, load_lsl

SCOPE = b"[multicast]\nResolveScope = machine\n"


@pytest.fixture
def config(lsl, tmp_path, monkeypatch):
    path = tmp_path / "lsl_api.cfg"
    monkeypatch.setenv("LSLAPICFG", str(path))
    return path


@pytest.mark.parametrize(
    ("content", "line", "remedy"),
    [
        (b"[multicast]\nResolveScope = machine ; this PC\n", 2, "line of its own"),
        (SCOPE + b"  ; indented\n[lab]\n", 3, "first column"),
        (SCOPE + b"ListenAddress =", 3, "both parts"),
        (SCOPE + b"[lab\n", 3, r"\[section\]"),
        (SCOPE + b"[lab]\n" + SCOPE, 5, "only once"),
        (SCOPE + b"Interfaces = {eth0}\n", 3, "numeric IP addresses"),
        (b"[log]\nlevel = -3\n[ports]\nIPv6 = off\n", 4, "disable, allow or force"),  # which silences the reason
        (b"[log]\nlevel = 10\n", 2, "from -3 to 9"),
        (SCOPE.decode().encode("utf-8-sig"), 1, "byte order mark"),
        (SCOPE.decode().encode("utf-16"), 1, "byte order mark"),
    ],
)
def test_a_file_that_liblsl_rejects_is_refused_with_its_line(config, content, line, remedy):
    config.write_bytes(content)
    with pytest.raises(BadInput, match=f"line {line} of .*{remedy}"):
        _users_config()


@pytest.mark.parametrize(
    "content",
    [
        LOOPBACK_CONFIG.replace("\n", "\r\n").encode(),
        b"; caf\xe9 \x0c page\n[multicast] anything\n  ResolveScope=machine\n# Unknown = 1\n",
        SCOPE + b"SiteAddresses = {beyond the scope}\n",
    ],
)
def test_a_file_that_liblsl_accepts_is_accepted(config, content):
    config.write_bytes(content)
    assert _users_config() == config


def test_without_the_variable_home_no_home_is_searched(config, tmp_path, monkeypatch):
    (tmp_path / "lsl_api").mkdir()
    (tmp_path / "lsl_api" / "lsl_api.cfg").write_bytes(SCOPE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LSLAPICFG")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert _users_config() == tmp_path / "lsl_api" / "lsl_api.cfg"
    monkeypatch.delenv("HOME")
    assert _users_config() != tmp_path / "lsl_api" / "lsl_api.cfg"


def load_in_a_new_process(folder, **variables):
    """Return what it printed. File permissions apply to it, even under root."""
    plain = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.getuid() == 0 else []
    if plain and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to give up its rights")
    environment = {name: value for name, value in os.environ.items() if name != "LSLAPICFG"} | variables
    command = [*plain, sys.executable, "-c", "from bci_rt.lsl import load_lsl; load_lsl()"]
    return subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True).stderr


def test_a_closed_home_is_passed_over(lsl, tmp_path):
    (tmp_path / "home").mkdir(mode=0)
    assert load_in_a_new_process(tmp_path, HOME=str(tmp_path / "home" / "bci-rt")) == ""


def test_a_library_that_is_not_a_recent_liblsl_gets_the_version_needed(tmp_path):
    library = tmp_path / "liblsl.so"
    library.write_text("for another platform")
    assert "cannot be loaded" in load_in_a_new_process(tmp_path, PYLSL_LIB=str(library))
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    subprocess.run(["cc", "-shared", "-o", library, "-xc", "-"], input=b"void lsl_local_clock(void) {}", check=True)
    message = load_in_a_new_process(tmp_path, PYLSL_LIB=str(library)).splitlines()[-1]
    assert "is too old" in message and "1.17.7 or newer" in message


def test_a_liblsl_that_cannot_be_confined_gets_the_version_needed(lsl, monkeypatch):
    def missing(content):
        raise NotImplementedError

    monkeypatch.setattr(lsl, "set_config_content", missing)
    monkeypatch.setattr("bci_rt.lsl._users_config", lambda: None)
    with pytest.raises(BadInput, match=r"too old .* 1\.17\.7 or newer"):
        load_lsl.__wrapped__("machine")
    assert load_lsl.__wrapped__("lab") is lsl
