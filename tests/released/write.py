"""Write the files of a released commit, with that commit. They are simulated, and never need writing again.

Usage:
    git archive --prefix=old/ COMMIT | tar -x -C FOLDER
    cd FOLDER/old && PYTHONPATH=. python PATH/TO/write.py COMMIT OUT [--session-only]
"""

import argparse
import json
import math
import os
import re
import shutil
import subprocess
import tempfile
import time
import zlib
from contextlib import chdir, suppress
from pathlib import Path
from unittest import mock

import msgpack
import numpy as np
import zmq
from bci_rt.decoding.checkpoint import load_checkpoint, save_checkpoint
from bci_rt.decoding.learner import Learner
from bci_rt.sources.playlist import Playlist, Wanted
from surface import describe_messages, describe_surface

import bci_rt
from bci_rt.cli.main import main
from bci_rt.decoding.pipeline import Pipeline
from bci_rt.settings import Settings, dump_settings, load_settings
from bci_rt.study.sweep import Sweep
from tests.lab import CLI, Daemon

FIRST, SECOND = "58b7ba0", "60e5184"
RATE, SECONDS = 400, 40
CHECKPOINT_TICK = 235
CHUNK_HEAD_BYTES = 30  # before the text of a seal
SMALL = """\
[features]
bands_hz = [40, 80, 120]
bins = 4

[model]
max_factors = 4
block_seconds = 2

[simulation]
channels = 8
rate = 400
artefacts_per_minute = 0
"""
GATED = ["--config=small.toml", "--target=move", "--states=state"]
STUDY = ["study", "recording.npz", "--config=small.toml", "--target=move", "--penalty=l1", "--strength=0.1,0.3"]
EVERY_KEY = {
    "source": {
        "kind": "simulated",
        "name": "amplifier",
        "channels": ["E1", "E2", "E3"],
        "exclude": ["E2"],
        "scope": "lab",
        "unit": "mV",
        "positions": "electrodes.tsv",
        "jitter_ms": 80,
    },
    "features": {
        "bands_hz": [20, 70],
        "cycles": 7,
        "bins": 6,
        "step_ms": 50,
        "reference": "none",
        "compression": "none",
        "notch_hz": 60,
    },
    "model": {
        "method": "prew-npls",
        "max_factors": 30,
        "penalty": "l0.5",
        "strength": 0.2,
        "penalised": "band",
        "forgetting": 0.95,
        "block_seconds": 15,
        "max_channels": 2,
    },
    "task": {"limbs": {"left": 3, "wrist": 1}, "idle": True, "assistance": 0.3, "assistance_seconds": 120},
    "safety": {
        "gain": 1.5,
        "max_speed": {"left": 0.25, "wrist": 1},
        "smoothing_ms": 200,
        "ttl_ms": 250,
        "artefact_ratio": 8,
    },
    "effector": {
        "commands": "tcp://127.0.0.1:6550",
        "feedback": "tcp://127.0.0.1:6551",
        "control": "tcp://127.0.0.1:6552",
        "keys": "keys",
        "lsl_commands": "commands",
        "lsl_feedback": "feedback",
    },
    "console": {"port": 9550},
    "storage": {"directory": "recorded", "checkpoint_seconds": 60},
    "simulation": {
        "seed": 3,
        "channels": 32,
        "rate": 1000,
        "tuning": 0.15,
        "drift": 0.1,
        "artefacts_per_minute": 1,
        "retune_seconds": 180,
        "background": "rest.edf",
    },
}
KEYS_OF_THE_SECOND = {
    "model": {"prior": "none"},
    "task": {"watch_seconds": 20},
    "safety": {"stop_after_seconds": 5},
    "storage": {"history_mb": 200},
    "simulation": {
        "realism": 0.5,
        "faults_seconds": 30,
        "gain": 2,
        "gain_spread": 0.2,
        "failing_electrodes": 2,
        "failure": "hum",
        "hum_uv": 15,
        "packet_loss": 0.01,
        "glitches_per_minute": 3,
        "rest_seconds": 4,
    },
}


def run(*arguments):
    return json.loads(subprocess.run([*CLI, *arguments, "--json"], stdout=subprocess.PIPE, check=True).stdout)


def write_recording():
    """Six channels follow a 3-D movement, and the last two tell moving from resting."""
    times = np.arange(SECONDS * RATE) / RATE
    move = np.round(64 * np.sin(2 * np.pi * np.outer(times, [0.41, 0.29, 0.53]))) / 64
    moving = times % 5 < 3.5
    signal = 20 * np.random.default_rng(0).normal(size=(len(times), 8))
    signal *= np.exp(0.6 * np.column_stack([move, -move, moving, ~moving]))
    state = np.where(moving, "hand", "idle")
    np.savez_compressed("recording.npz", signal=signal.round().astype(np.int16), rate=RATE, move=move, state=state)


def write_model():
    run("replay", "recording.npz", *GATED, "--save-model=model.npz")
    run("replay", "recording.npz", *GATED, "--model=model.npz", "--out=commands.csv")
    return run("inspect", "model.npz")


def write_checkpoint():
    """Stop in the middle of a block. Keep the frames that follow, and the model that they lead to."""
    settings = load_settings(Path("small.toml"))
    playlist = Playlist([bci_rt.read_recording("recording.npz")], settings, Wanted(["move"], "state"))
    model = playlist.model
    pipeline = Pipeline(model, settings.with_task(model.limbs, model.gated))
    pipeline.configure(model, True, ())
    ticks = [cue.play(pipeline) for cue in playlist]
    observations = [tick.observation for tick in ticks if tick.observation]
    learner = Learner(model, settings.model)

    def teach(part):
        for observation in part:
            learner.add(observation)
            if learner.ready:
                learner.update()

    teach(each for each in observations if each.seq < CHECKPOINT_TICK)
    assert learner.waiting
    save_checkpoint(Path("checkpoint.npz"), learner)
    facts = {"model": learner.model.version, "seconds_learned": learner.model.seconds, "waiting": learner.waiting}
    further = [each for each in observations if each.seq >= CHECKPOINT_TICK]
    signatures = {"signature": [each.signature for each in further]} if hasattr(further[0], "signature") else {}
    np.savez_compressed(
        "further_frames.npz",
        **signatures,
        seq=[each.seq for each in further],
        frame=[each.frame for each in further],
        levels=[each.levels for each in further],
        state=[each.label.state for each in further],
        target=[each.label.target or (0, 0, 0) for each in further],
    )
    teach(further)
    learner.model.save("further_model.npz")
    return facts


def write_session(operate, *arguments):
    """Run the daemon on the simulated brain, with a task that has an idle state. Return what `operate` does."""
    with tempfile.TemporaryDirectory() as root:
        overrides = {"source__kind": "simulated", "task__idle": True, "storage__directory": "."}
        config = Path("small.toml").resolve()
        with (
            chdir(root),
            Daemon(root, config, "--arm", *arguments, **overrides) as daemon,
            zmq.Context().socket(zmq.PUSH) as socket,
        ):
            socket.linger, socket.conflate = 0, True
            socket.connect(daemon.feedback)

            def learn(version):
                """Give feedback until that model has been made and another block has begun."""

                def cue(status):
                    now = time.monotonic()
                    target = [math.sin(2 * math.pi * hertz * now) for hertz in (0.41, 0.29, 0.53)]
                    state = "hand" if now % 2 < 1.4 else "idle"
                    socket.send(msgpack.packb({"v": 1, "state": state, "position": [0, 0, 0], "target": target}))
                    learner = status["learner"]
                    return learner["published"] >= version and 3 <= learner["epochs_waiting"] <= 10

                return daemon.until(cue, 120)

            result, folder = operate(daemon, learn), daemon.ctl("status")["folder"]
            assert daemon.stop() == 0
        shutil.move(folder, "session")
    return result


def hide_folder():
    """Blank the path in the first event, and mend the checksum that covers it. XDF needs every length kept."""
    started = json.loads(Path("session/log.jsonl").read_text().splitlines()[0])
    place = str(Path(started["folder"]).parent).encode()
    for path in (Path("session/log.jsonl"), Path("session/recording.xdf")):
        old = path.read_bytes()
        new = old.replace(place, b"_" * len(place))
        if seal := re.search(rb'\{[^{]*"crc32": (\d+)', old):
            end = seal.start() - CHUNK_HEAD_BYTES
            assert zlib.crc32(old[:end]) == int(seal[1])
            new = new.replace(seal[1], str(zlib.crc32(new[:end])).encode().ljust(len(seal[1])), 1)
        assert len(new) == len(old), "the new checksum has more digits: record another session"
        path.write_bytes(new)


def eventful_day(daemon, learn):
    learn(3)
    daemon.ctl("note", text="coughed", bad_seconds=1)
    daemon.ctl("rewind", version=2)
    daemon.ctl("exclude", channels=["ch3"])
    daemon.ctl("limit", max_speed=0.2)
    daemon.arm()
    learn(daemon.ctl("status")["learner"]["published"] + 2)
    return describe_messages(daemon)


def describe_session():
    settings = load_settings(Path("session/settings.toml"))
    learner, _ = load_checkpoint(Path("session/checkpoint.npz"), settings.model)
    newest = max(Path("session/models").iterdir())
    return {
        "inspect": run("inspect", "session"),
        "replay": run("replay", "session"),
        "frozen": run("replay", "session", f"--model={newest}"),
        "model": learner.model.version,
        "seconds_learned": learner.model.seconds,
        "waiting": learner.waiting,
    }


def describe_history():
    with tempfile.TemporaryDirectory() as scratch:
        return {
            "listed": run("sessions", ".")["sessions"][0] | {"folder": None},
            "report": run("report", "session", f"--out={scratch}/report.html")["sessions"][0] | {"folder": None},
            "rebuilt": run("rebuild", "session", f"--out={scratch}/rebuilt.npz") | {"checkpoint": None},
        }


def write_studies():
    run(*STUDY, "--jobs=1", "--out=study")
    learn = Sweep.partial_fit
    blocks = []

    def interrupted(sweep, x, y):
        blocks.append(x)
        if len(blocks) == 6:
            raise KeyboardInterrupt
        return learn(sweep, x, y)

    arguments = ["bci-rt", *STUDY, "--jobs=1", "--out=interrupted_study"]
    with mock.patch.object(Sweep, "partial_fit", interrupted), mock.patch("sys.argv", arguments), suppress(SystemExit):
        main()


def write_settings(added):
    every_key = {section: keys | added.get(section, {}) for section, keys in EVERY_KEY.items()}
    settings = Settings.model_validate(every_key)
    values = settings.model_dump(mode="json")
    assert all(values[section].keys() == keys.keys() for section, keys in every_key.items())
    Path("every_key.toml").write_text(dump_settings(settings))
    return values


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", choices=[FIRST, SECOND])
    parser.add_argument("out", type=Path)
    parser.add_argument("--session-only", action="store_true")
    options = parser.parse_args()
    released = Path(bci_rt.__file__).resolve().parents[1]
    assert released == Path.cwd().resolve() and not Path(".git").exists(), "run this in an unpacked commit"
    os.environ["PYTHONPATH"] = str(released)
    options.out.mkdir(parents=True, exist_ok=True)
    os.chdir(options.out)
    Path("small.toml").write_text(SMALL)
    if options.commit == FIRST:
        write_session(lambda _, learn: learn(2 if options.session_only else 5))
    else:
        messages = write_session(eventful_day, "--participant=P1")
    if not options.session_only:
        hide_folder()
        write_recording()
        write_studies()
        expected = {
            "model": write_model(),
            "checkpoint": write_checkpoint(),
            "session": describe_session(),
            "settings": write_settings({} if options.commit == FIRST else KEYS_OF_THE_SECOND),
        }
        if options.commit == SECOND:
            expected["session"] |= describe_history()
            surface = describe_surface() | {"messages": messages}
            Path("surface.json").write_text(json.dumps(surface, indent=1) + "\n")
        Path("expected.json").write_text(json.dumps(expected, indent=1) + "\n")
