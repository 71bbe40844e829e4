"""The daemon's memory and disk in the phase "use"."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from bci_rt import Loop
from bci_rt.errors import BadInput
from bci_rt.settings import load_settings
from bci_rt.simulation.user import User
from scripts.bench.common import Rows
from tests.lab import CLI, Daemon

MINUTES = 30


def half_an_hour() -> Rows:
    """A simulated user of 64 channels does the reaching task, and the daemon learns in use."""
    user = User(load_settings(None, ["task.idle=true", "task.assistance=0.3"]))
    loop = Loop(user.brain.rate, user.brain.channels, set=["task.idle=true", "task.assistance=0.3"], origin="simulated")
    loop.ctl("arm")
    user.calibrate(loop, 180)
    with tempfile.TemporaryDirectory() as folder:
        loop.save_checkpoint(checkpoint := Path(folder) / "monday.npz")
        with Daemon(folder, "--resume-from", checkpoint, source__kind="simulated", model__learn_in_use=True) as daemon:
            daemon.until(lambda status: status["source"], 300)
            status = daemon.ctl("phase", phase="use")
            pids, memory = status["pids"] | {"supervisor": daemon.process.pid}, []
            with subprocess.Popen([*CLI, "task", *daemon.settings], stdout=subprocess.DEVNULL) as task:
                for _ in range(MINUTES):
                    for _ in range(12):
                        with suppress(BadInput):
                            daemon.ctl("arm")  # a stall of the machine stops it
                        time.sleep(5)
                    memory.append(
                        {name: psutil.Process(pid).memory_full_info().uss / 1e6 for name, pid in pids.items()}
                    )
                task.terminate()
            status = daemon.ctl("status")
            recording = (Path(status["folder"]) / "recording.xdf").stat().st_size
    for name in pids:
        early, late = (max(minute[name] for minute in part) for part in (memory[10:20], memory[20:]))
        yield f"Memory of the {name} process, minutes 10 to 20 and 20 to 30", f"{early:.0f} and {late:.0f} MB"
    yield "Recording, for an hour", f"{recording * 60 / MINUTES / 1e9:.2f} GB"
    yield "Learned in use", f"{status['learner']['seconds_inferred']:.0f} s"
