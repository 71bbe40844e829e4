"""Loading liblsl, confined to this machine unless the user says otherwise."""

import os
from functools import cache
from pathlib import Path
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


@cache
def load_lsl(scope: str = "machine") -> Any:
    """Return the pylsl module. liblsl reads its configuration once, so every use of it starts here."""
    own = _users_config()
    try:
        import pylsl
    except (RuntimeError, OSError):
        raise BadInput(
            "liblsl, the library behind LSL, is missing on this platform. "
            "Install it and set PYLSL_LIB to its path (the mne-lsl package carries a copy)."
        ) from None
    if own is None and scope == "machine":
        pylsl.set_config_content(LOOPBACK_CONFIG)
    return pylsl


def _users_config() -> Path | None:
    """Return the file that liblsl would read. It takes a bad one as leave to search the whole network."""
    if named := os.environ.get("LSLAPICFG"):
        if not Path(named).is_file():
            raise BadInput(f"LSLAPICFG names {named}, which does not exist. Correct or unset it.")
        places = [named]
    else:
        places = ["lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg"]
    for path in (Path(os.path.expanduser(place)) for place in places):  # noqa: PTH111 (there may be no home)
        if path.is_file():
            for number, line in enumerate(path.read_text(errors="replace").splitlines(), 1):
                if line.strip() and not line.startswith((";", "[")) and "=" not in line:
                    raise BadInput(
                        f"liblsl cannot read line {number} of {path}, and would ignore the whole file. "
                        "Comments must begin with a semicolon in the first column."
                    )
            return path
    return None
