"""The public names and arguments of whichever bci_rt is imported, as plain values."""

import inspect

import numpy as np
import typer

import bci_rt
from bci_rt.cli.control import Operation
from bci_rt.cli.main import app
from bci_rt.settings import Settings
from tests.lab import wait_for


def describe_surface():
    """Run this in a folder of released files."""
    exports = {name: getattr(bci_rt, name) for name in bci_rt.__all__}
    calls = {name: _arguments(export) for name, export in exports.items()}
    attributes = {}
    with bci_rt.Effector() as effector:
        for name, instance in (_instances(exports) | {"Effector": effector}).items():
            attributes[name] = _public_names(instance)
            members = {each: getattr(type(instance), each, None) for each in attributes[name]}
            calls |= {f"{name}.{each}": _arguments(member) for each, member in members.items() if callable(member)}
    root = typer.main.get_command(app)
    commands = {name: _flags(command) for name, command in {"bci-rt": root, **root.commands}.items()}
    commands["ctl"] += [operation.value for operation in Operation]
    settings = {name: list(keys) for name, keys in Settings().model_dump().items() if isinstance(keys, dict)}
    return {"calls": calls, "names": {"attributes": attributes, "commands": commands, "settings": settings}}


def describe_messages(daemon):
    """The keys of a running daemon's status and commands, and the attributes of a command in the Python client."""
    with bci_rt.Effector(daemon.commands, daemon.feedback) as effector:
        received = wait_for(effector.receive)
    status = daemon.ctl("status")
    parts = ("feedback", "learner", "recording", "safety", "task", "tick_ms", "pids", "restarts")
    return {
        "command": [key for key in daemon.tap.next() if key != "arrived"],
        "received": _public_names(received),
        "status": list(status),
        **{f"status.{part}": list(status[part]) for part in parts},
    }


def _instances(exports):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(40, 2, 3, 4)), random.normal(size=(40, 2))
    fitted = {name: export().fit(x, y) for name, export in exports.items() if name.endswith("PLS")}
    return fitted | {"Model": bci_rt.Model.load("model.npz"), "Recording": bci_rt.read_recording("recording.npz")}


def _public_names(instance):
    """What scikit-learn's base classes bring is theirs to change."""
    own_classes = [each for each in type(instance).__mro__ if each.__module__.startswith("bci_rt")]
    names = {name for holder in (instance, *own_classes) for name in getattr(holder, "__dict__", ())}
    return sorted(name for name in names if not name.startswith("_") and not name.endswith("_request"))


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {
        "positional": [each.name for each in named if each.kind != each.KEYWORD_ONLY],
        "keywords": [each.name for each in named if each.kind != each.POSITIONAL_ONLY],
        "required": [each.name for each in named if each.default is each.empty],
        "defaults": {each.name: each.default for each in named if isinstance(each.default, str | int | float)},
    }


def _flags(command):
    return [flag for each in command.params for flag in (*each.opts, *each.secondary_opts) if flag.startswith("-")]
