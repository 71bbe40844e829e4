"""`ctl`: operating a running daemon."""

from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from bci_rt.cli.options import Config, Json, Set, settings_from
from bci_rt.cli.output import model_line, notice, number, print_json, print_rows
from bci_rt.errors import BadInput

_OPERATIONS = """Operate a running daemon.

\b
status              show what it is doing, and why
arm                 let the effector move
stop                stop the effector until `arm`
release [SWITCH...] open a grasp: set these switches, or all, to false
adapt on|off        learn, or freeze the model
save FILE           write the model in use
load FILE|VERSION   use another model, with learning off
rewind VERSION      undo all learning after that model
rewind supervised   undo all that was learned in use
baseline [undo]     fit the model to today's signal, in 30 s of rest
exclude CHANNEL...  leave channels out, and keep the calibration
include CHANNEL...  use those channels again
phase PHASE         choose the phase: watch, assist, test or use
pause on|off        pause the task, and hold the effector still
speed LIMIT         lower the speed limit: 0.05, 50% or hand=0.05
gain NUMBER         set the speed per unit of distance to the target
note TEXT           add a note to the recording
bad SECONDS [TEXT]  mark the last seconds of the recording as bad
"""
_USAGES = [line[:20].strip() for line in _OPERATIONS.splitlines()[3:]]
Operation = StrEnum("Operation", list(dict.fromkeys(usage.split()[0] for usage in _USAGES)))  # type: ignore[misc]
_OPS = {"speed": "limit", "gain": "limit", "bad": "note"}  # where the protocol has another name
_BASELINE_BEGINS = (
    "Ask the participant to rest for 30 s. Nothing moves until then, and the phase goes on by itself afterwards. "
    "`bci-rt ctl status` will show whether the baseline was taken, and `bci-rt ctl baseline undo` cancels it."
)


def ctl(
    operation: Annotated[Operation, typer.Argument(metavar="OPERATION")],
    arguments: Annotated[list[str] | None, typer.Argument(metavar="[ARGUMENT...]")] = None,
    endpoint: Annotated[str | None, typer.Option(metavar="ADDRESS", help="The daemon's control socket.")] = None,
    keys: Annotated[Path | None, typer.Option(metavar="FOLDER", help="This client's keys.")] = None,
    config: Config = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    from bci_rt.effector.control import request, timeout_for

    op = _OPS.get(operation, operation.value)
    fields = _fields(operation, arguments or [])
    try:
        status = request(op, *_address(op, endpoint, keys, config, overrides), timeout_for(op), **fields)
    except (OSError, BadInput):
        if op == "stop":
            notice("THE STOP DID NOT GET THROUGH. Use the effector's hardware stop.")
        raise
    if as_json:
        print_json(status)
        return
    print_rows(_rows(status))
    if operation == "save":
        notice(f"Saved the model in {(arguments or [])[0]}")
    if operation == "bad":
        notice("`rebuild` and `replay` will leave out those seconds. To remove them from the model now, use rewind.")
    if operation == "baseline" and fields["on"]:
        notice(_BASELINE_BEGINS)
    replaces_model = status["adapting"] and status["model"] and not status["learner"].get("calibrated")
    if operation in ("adapt", "phase") and replaces_model and status["phase"] != "use":
        notice("A new calibration begins. Its model will replace the one in use when it is about as good.")


ctl.__doc__ = _OPERATIONS


def _address(
    op: str, endpoint: str | None, keys: Path | None, config: Path | None, overrides: list[str] | None
) -> tuple[str, Path | None]:
    """Return the control socket and the keys for it."""
    from bci_rt.effector import wire

    if not (config or overrides):
        return endpoint or wire.CONTROL, keys
    from bci_rt.effector.keys import operator_keys
    from bci_rt.settings.loading import load_effector_settings

    # A mistake in another section of the file must not keep a stop from being sent.
    if op == "stop":
        effector = load_effector_settings(config, overrides or ())
    else:
        effector = settings_from([config], overrides).effector
    return endpoint or effector.control, keys or operator_keys(effector.keys)


def _fields(operation: str, arguments: list[str]) -> dict[str, Any]:
    match operation, arguments:
        case ("status" | "arm", []) | ("stop", _):
            return {}
        case "adapt" | "pause", ["on" | "off" as word]:
            return {"on": word == "on"}
        case "load", [version] if version.isdecimal() and not Path(version).exists():
            return {"path": version}
        case "save" | "load", [path]:
            return {"path": str(Path(path).resolve())}
        case "exclude" | "include", [_, *_]:
            return {"channels": [name for argument in arguments for name in argument.split(",") if name]}
        case "release", _:
            return {"switches": arguments}
        case "rewind", [version] if version.isdecimal() and len(version) < 10:
            return {"version": int(version)}
        case "rewind", ["supervised"]:
            return {"version": "supervised"}
        case "baseline", [] | ["undo"]:
            return {"on": not arguments}
        case "phase", ["watch" | "assist" | "test" | "use" as phase]:
            return {"phase": phase}
        case "gain", [gain]:
            return {"gain": _positive(gain)}
        case "speed", [limit] if limit.endswith("%"):
            return {"speed_share": _positive(limit[:-1]) / 100}
        case "speed", [limit] if "=" not in limit:
            return {"max_speed": _positive(limit)}
        case "speed", [_, *_] if all("=" in argument for argument in arguments):
            return {"max_speed": {limb: _positive(n) for limb, n in (each.rsplit("=", 1) for each in arguments)}}
        case "note", [_, *_]:
            return {"text": _text(arguments)}
        case "bad", [seconds, *words]:
            return {"bad_seconds": _positive(seconds), "text": _text(words)}
    usages = [f"bci-rt ctl {usage}" for usage in _USAGES if usage.startswith(operation)]
    raise BadInput(f"Write it as: {', or '.join(usages)}")


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < (value := float(text)) <= 1e9:
            return value
    raise BadInput(f"{text} is not a number above 0. Write one such as 0.05.")


def _text(words: list[str]) -> str:
    return " ".join(words).encode(errors="replace").decode()  # a terminal can pass bytes that are not valid text


def _rows(status: dict[str, Any]) -> list[tuple[str, str | None]]:
    learner, feedback = status["learner"], status["feedback"]
    source = status["source"] and "{source}: {channels} channels at {rate:g} Hz".format(**status)
    learning = "on" if status["adapting"] else "off"
    if learner["updates"]:
        learning += f"; the last update took {learner['update_seconds']:.1f} s, cosine {number(status['cosine'])}"
    for key in ("labels_dropped", "models_refused"):
        learning += f"; {key.replace('_', ' ')}: {learner[key]}" if learner[key] else ""
    if (supervised := learner.get("supervised")) is not None:
        learning += f"; {learner['seconds_inferred']:.0f} s learned in use, after the supervised model {supervised}"
    engaged = (", ".join(status["engaged"]) or "nothing") if status.get("phase") == "use" else None
    switches = status.get("switches", {})
    age = "none yet" if feedback["age_ms"] is None else f"{feedback['age_ms']:.0f} ms old"
    dropped = feedback["malformed"] + feedback["late"]
    lost = "{lost_share:.2%} of the samples; {recent_lost_share:.2%} in the last minute".format(**status)
    return [
        ("Status", status["status"].upper() + (f": {status['reason']}" if status["reason"] else "")),
        ("Would hold", status["hold"] if status["status"] == "stopped" else None),
        ("Engaged", engaged),
        ("Switches", ", ".join(f"{name} {'on' if on else 'off'}" for name, on in switches.items()) or None),
        ("Baseline", _baseline(status.get("baseline"))),
        ("Health", _health(status.get("health"))),
        ("Participant", status.get("participant")),
        ("Source", f"{source or 'not connected'} ({status['origin']})"),
        ("Bad channels", ", ".join(f"{n} ({why})" for n, why in status["bad_channels"].items()) or None),
        ("Excluded", ", ".join(status["excluded"]) or None),
        ("Levels", _levels(status["levels"])),
        ("Lost", lost if status["lost_share"] else None),
        ("Held", ", ".join(f"{share:.1%} ({cause})" for cause, share in status["held"].items()) or None),
        ("Feedback", (feedback["problem"] or age) + (f"; {dropped} messages dropped" if dropped else "")),
        ("Task", _task(status)),
        ("Model", model_line(status)),
        ("Calibrated", ", ".join(filter(None, (status.get("provenance") or {}).values())) or None),
        *(("Notice", text) for text in status["notices"]),
        ("Learning", learning),
        ("Limits", _limits(status["safety"])),
        ("Tick", status["tick_ms"] and "{median:.1f} ms, at most {max:.1f} ms".format(**status["tick_ms"])),
        ("Console", status["console"]),
        ("Session", status["folder"]),
        ("Disk", status["recording"]["problem"] or learner["checkpoint_error"]),
    ]


def _baseline(baseline: dict[str, Any] | None) -> str | None:
    """The reason for a refusal is among the notices."""
    if not baseline or baseline["state"] == "none":
        return None
    return (
        f"measuring; {baseline['seconds_left']:.0f} s left" if baseline["state"] == "measuring" else baseline["state"]
    )


def _health(health: dict[str, Any] | None) -> str | None:
    if not health or health["figure"] is None:
        return None
    parts = ", ".join(f"{part} {health[part]:.2f}" for part in ("signal", "control") if health[part] is not None)
    return f"{health['figure']:.2f} ({parts}): {health['advice']}"


def _task(status: dict[str, Any]) -> str | None:
    feedback = status["feedback"]
    if not (reaching := (feedback["newest"] or {}).get("reaching")) or feedback["age_ms"] > 1000:
        return None
    assisted, unassisted = (number(reaching[kind], ".0%") for kind in ("assisted", "unassisted"))
    return f"{reaching['phase']}; recent hits: {assisted} assisted, {unassisted} unassisted"


def _levels(levels: dict[str, float]) -> str | None:
    if not levels:
        return None
    ordered = sorted(levels, key=levels.__getitem__)
    lowest, middle, highest = ordered[0], ordered[len(ordered) // 2], ordered[-1]
    extremes = f"from {levels[lowest]:.2f} ({lowest}) to {levels[highest]:.2f} ({highest})"
    return f"{levels[middle]:.2f} times the level in the calibration, {extremes}"


def _limits(safety: dict[str, Any]) -> str:
    speed = safety["max_speed"]
    speeds = ", ".join(f"{limb} {limit:g}" for limb, limit in speed.items()) if isinstance(speed, dict) else speed
    text = f"speed {speeds} a second, gain {safety['gain']:g}"
    if seconds := safety["stop_after_seconds"]:
        text += f"; stops after a hold of {seconds:g} s"
    return text
