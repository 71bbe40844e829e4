"""CURVE keys on disk.

KEYS/daemon.key_secret        the daemon's own pair
KEYS/authorised/NAME.key      one public key per client that may connect
KEYS/clients/NAME/            all that this client needs; copy it to the client's machine
"""

import os
import re
import shutil
from pathlib import Path

import zmq.auth

from bci_rt.errors import BadInput
from bci_rt.files import sync_tree

OPERATOR = "operator"  # the client that the command line uses on the daemon's own machine


def add_client(folder: Path, name: str) -> Path:
    """Authorise a new client, and make the daemon's keys if there are none. Return the client's folder."""
    if not re.fullmatch(r"\w[\w-]*", name):
        raise BadInput(f"{name!r} cannot name a client. Use letters, digits, - and _.")
    home = client_folder(folder, name)
    if home.exists() or (folder / "authorised" / f"{name}.key").exists():
        raise BadInput(f"The client {name} already has keys in {folder}. Choose another name.")
    mask = os.umask(0o077)
    try:
        home.mkdir(parents=True)
        (folder / "authorised").mkdir(exist_ok=True)
        if not (folder / "daemon.key_secret").exists():
            zmq.auth.create_certificates(folder, "daemon")
        public, _ = zmq.auth.create_certificates(home, "client")
        shutil.copy(folder / "daemon.key", home)
        shutil.move(public, folder / "authorised" / f"{name}.key")
        sync_tree(folder)
    finally:
        os.umask(mask)
    return home


def client_folder(folder: str | Path, name: str = OPERATOR) -> Path:
    return Path(folder) / "clients" / name


def operator_keys(folder: str | None) -> Path | None:
    """Return the operator's keys, given the setting `effector.keys`."""
    return client_folder(folder) if folder else None


def client_options(folder: str | Path) -> dict[str, bytes]:
    """Read a client's keys, and return them as socket options."""
    public, secret = read_key(Path(folder) / "client.key_secret")
    daemon, _ = read_key(Path(folder) / "daemon.key")
    return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": daemon}


def read_key(path: Path) -> tuple[bytes, bytes]:
    """Return the public and the secret key in a file. The secret is empty in a public file."""
    try:
        path.stat()  # pyzmq reports a file in a forbidden folder as missing
        public, secret = zmq.auth.load_certificate(path)
        if len(public) != 40 or (path.suffix == ".key_secret" and len(secret or b"") != 40):
            raise ValueError
    except PermissionError:
        raise _not_permitted(path) from None
    except (OSError, ValueError, IndexError):
        raise BadInput(f"{path} is missing or holds no key. `bci-rt keys` makes keys.") from None
    return public, secret or b""


class Authorised:
    """The clients that may connect. pyzmq's own loader would read the folder's path as a glob pattern."""

    def __init__(self, keys: Path) -> None:
        folder = keys / "authorised"
        try:
            files = [path for path in folder.iterdir() if path.suffix == ".key" and not path.name.startswith(".")]
        except PermissionError:
            raise _not_permitted(folder) from None
        except OSError:
            raise BadInput(f"{folder} is missing. `bci-rt keys --client NAME` authorises a client.") from None
        self._public_keys = {read_key(path)[0] for path in files}

    def callback(self, domain: str, key: bytes) -> bool:
        """pyzmq asks this about each client that connects."""
        return key in self._public_keys


def _not_permitted(path: Path) -> BadInput:
    return BadInput(f"This user may not read {path}. Move the keys to a folder it can open, and run chown -R.")
