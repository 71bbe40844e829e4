"""Listing many sessions, and reporting a long one."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import structlog

from bci_rt.effector.client import plain_vectors
from bci_rt.effector.publisher import as_fields
from bci_rt.learning.checkpoint import save_checkpoint
from bci_rt.service.logs import log_to
from bci_rt.service.recorder import Recorder
from bci_rt.service.shared import Shared
from bci_rt.settings import load_settings
from bci_rt.simulation.rehearsal import Rehearsal, SimulatedLoop
from bci_rt.storage.packing import pack_label
from bci_rt.storage.session import CHECKPOINT, MANIFEST, create_session
from scripts.bench.common import Rows
from tests.lab import CLI

_HOURS, _SESSIONS = 2, 500


def sessions() -> Rows:
    with tempfile.TemporaryDirectory() as root:
        folder = _long_session(Path(root))
        seconds, peak = _measured("report", folder, "--out", Path(root) / "report.html")
        size = (folder / "recording.xdf").stat().st_size
        yield f"The report of {_HOURS} hours ({size / 1e9:.1f} GB)", f"{seconds:.1f} s, {peak / 1e6:.0f} MB"
        for number in range(1, _SESSIONS):
            shutil.copytree(folder, Path(root) / str(number), copy_function=os.link)
        took = np.median([_measured("sessions", root)[0] for _ in range(3)])
        yield f"Listing {len(list(Path(root).glob(f'*/{MANIFEST}')))} sessions", f"{took:.2f} s"


def _measured(*arguments: object) -> tuple[float, int]:
    """Return a command's seconds and peak bytes. A process in between keeps our own peak out of the count."""
    script = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    script += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    started = time.monotonic()
    done = subprocess.run([CLI[0], "-c", script, *CLI, *map(str, arguments)], capture_output=True, check=True)
    return time.monotonic() - started, 1024 * json.loads(done.stdout)


def _long_session(root: Path) -> Path:
    """Record two hours of the task at 64 channels, with the real recorder. A minute's frozen decoding repeats."""
    settings = load_settings(None, [f"storage.directory='{root}'", "task.assistance=0.3"])
    loop, commands = SimulatedLoop(settings), []
    loop.run(40, adapting=True)
    loop.run(60, adapting=False, watch=lambda task: commands.append(task.command))
    shared, task = Shared(settings, create_session(settings, None, "P01"), None), Rehearsal(settings)
    log_to(shared.logs["adaptation"], "adaptation")
    save_checkpoint(shared.folder / CHECKPOINT, loop.core.learning.learner)
    shared.in_use.put((model := loop.core.model).to_bytes())
    recorder, samples = Recorder(shared), loop.brain.samples(59).astype(np.float32).tobytes()
    began = time.monotonic() - 3600 * _HOURS
    for seq in range(_HOURS * 36_000):
        command, label, clock = commands[seq % len(commands)], task.avatar.label(), began + seq / 10
        command.seq, command.delta = seq, {"hand": (0.1 * np.array(label.target) + command.delta["hand"]).tolist()}
        task.obey(command)
        feedback = task.feedback()
        feedback |= {key: plain_vectors(feedback[key]) for key in ("position", "target")}
        shared.journal.put(["inputs", clock, {"op": "conditions", "hold": None, "label": pack_label(label)}])
        shared.journal.put(["samples", clock + 0.1, samples, (clock + np.arange(59) / 590).tobytes()])
        shared.journal.put(["commands", clock, as_fields(command)])
        shared.journal.put(["feedback", clock, feedback])
        if seq % 100 == 0:
            structlog.get_logger().info("model learned", **model.summary())
        if seq % 3 == 0:
            recorder.step()
    recorder.finish()
    structlog.reset_defaults()
    return shared.folder
