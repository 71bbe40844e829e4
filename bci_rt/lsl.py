"""Loading liblsl, confined to this machine unless the user says otherwise."""

import os
import re
import subprocess
import sys
from bisect import bisect_left
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bci_rt.errors import BadInput

_GROUPS = ("Link", "Site", "Organization", "Global")
LOOPBACK_CONFIG = "\n".join(
    [
        "[multicast]",
        "ResolveScope = machine",
        "TTLOverride = 0",
        "ListenAddress = 127.0.0.1",
        *(f"{key} = {{127.0.0.1}}" for key in ("Interfaces", "AddressesOverride", "MachineAddresses")),
        *(f"{group}Addresses = {{}}" for group in _GROUPS),
        "[lab]",
        "KnownPeers = {127.0.0.1}",  # without it, only one of this machine's outlets is found
        "[ports]",
        "IPv6 = disable",
        "[log]",
        "level = -2",
        "",
    ]
)
_INSTALL = "Install liblsl 1.17.7 or newer, and set PYLSL_LIB to its path (the mne-lsl package carries a copy)."
# Asking for the protocol's version makes liblsl read its configuration. It opens no socket to the network.
_READ_CONFIG = "import ctypes, sys; ctypes.CDLL(sys.argv[1]).lsl_protocol_version()"


@cache
def load_lsl(scope: str = "machine") -> Any:
    """Return the pylsl module. liblsl reads its configuration once, so every use of it starts here."""
    pylsl = _import_pylsl()
    if _users_config() is None and scope == "machine":
        try:
            pylsl.set_config_content(LOOPBACK_CONFIG)
        except NotImplementedError:
            major, minor = divmod(pylsl.library_version(), 100)
            raise BadInput(
                f"This liblsl ({major}.{minor}, {pylsl.lib.libpath}) is too old to be kept to this machine. {_INSTALL}"
            ) from None
    return pylsl


def _import_pylsl() -> Any:
    try:
        import pylsl
    except AttributeError as error:  # pylsl looks up each function as it is imported
        raise BadInput(f"liblsl, the library behind LSL, is too old ({error}). {_INSTALL}") from None
    except (RuntimeError, OSError) as error:
        named = os.environ.get("PYLSL_LIB")
        if isinstance(error.__context__, OSError):  # the loader's own words
            cause = f"cannot be loaded ({error.__context__})"
        elif named:
            cause = f"is not at {named}, where PYLSL_LIB points"
        else:
            cause = "is missing on this platform"
        raise BadInput(f"liblsl, the library behind LSL, {cause}. {_INSTALL}") from None
    return pylsl


def _users_config() -> Path | None:
    """Return the file that liblsl would read. It takes a bad one as leave to search the whole network."""
    named = os.environ.get("LSLAPICFG")
    home = os.environ.get("HOME", os.environ.get("USERPROFILE", "~"))  # liblsl does not ask the user database
    places = [named] if named else ["lsl_api.cfg", f"{home}/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg"]
    for path in map(Path, places):
        try:
            content = path.read_bytes()
        except IsADirectoryError:
            raise BadInput(f"liblsl would take the folder {path} for its settings. Put a file there.") from None
        except OSError as error:
            if not named:
                continue  # as liblsl does
            cause = "does not exist" if isinstance(error, FileNotFoundError) else f"cannot be read ({error.strerror})"
            raise BadInput(f"LSLAPICFG names {named}, which {cause}. Correct or unset it.") from None
        if _rejects(path):
            raise BadInput(_explain_rejection(path, content))
        return path
    return None


def _rejects(path: Path) -> bool:
    """Ask liblsl. It says so only in its log, and reads one file in its life, so this takes another process."""
    command = [sys.executable, "-I", "-S", "-c", _READ_CONFIG, _import_pylsl().lib.libpath]
    environment = os.environ | {"LSLAPICFG": str(path)}
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    # This line follows the return to the defaults, so the file's own [log] section cannot hide it.
    return done.returncode != 0 or b"Error trying to load config file" in done.stderr


def _explain_rejection(path: Path, content: bytes) -> str:
    """Find the line with which the file turns bad, and say what liblsl wants there."""
    lines = content.split(b"\n")
    with TemporaryDirectory() as folder:

        def rejects_up_to(index: int) -> bool:
            beginning = Path(folder) / "lsl_api.cfg"
            beginning.write_bytes(b"\n".join(lines[: index + 1]))
            return _rejects(beginning)

        index = bisect_left(range(len(lines) - 1), True, key=rejects_up_to)
    line = lines[index].decode(errors="replace").rstrip()
    return (
        f"liblsl cannot read line {index + 1} of {path} ({line[:80]!r}), and would ignore the whole file "
        f"and search the network. {_remedy(line)}"
    )


def _remedy(line: str) -> str:
    if line.startswith(("\ufeff", "\ufffd")):
        return "Save the file as UTF-8 without a byte order mark."
    if re.search(r"#|;", line):
        return "A comment needs a line of its own, with a semicolon in the first column."
    key, _, value = (part.strip() for part in line.partition("="))
    if not key or not value:
        return "Write [section] from the first column, or key = value with both parts, or delete the line."
    addresses = "numeric IP addresses, such as {127.0.0.1}"
    choices = {
        "ResolveScope": "machine, link, site, organization or global, without quotes",
        "IPv6": "disable, allow or force, without quotes",
        "IPv6MulticastGroup": "the last seven groups of an IPv6 address",
        "Interfaces": addresses,
        "level": "a number from -3 to 9",
    }
    wanted = addresses if "Addresses" in key else choices.get(key, "a value that liblsl knows")
    return f"Give {key} only once in its section, as {wanted}."
