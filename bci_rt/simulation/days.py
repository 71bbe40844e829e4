"""One calibration over several simulated days, kept in three ways."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from bci_rt.errors import BadInput
from bci_rt.guards.band_scale import BASELINE_SECONDS
from bci_rt.loop.loop import Loop
from bci_rt.settings import Settings
from bci_rt.settings.loading import dump_settings
from bci_rt.simulation.user import User

USE_SECONDS = 120  # of free use on each day


class Arm(NamedTuple):
    """One way to keep a calibration."""

    name: str
    takes_baseline: bool
    learns_in_use: bool


ARMS = (Arm("frozen", False, False), Arm("baseline", True, False), Arm("learning", True, True))


def live_on(
    settings: Settings, calibration_seconds: float, days: int, progress: Callable[[str, float, float], None]
) -> dict[str, list[dict[str, Any]]]:
    """Calibrate on day 0. Return each arm's results, for that day and each later one. All arms meet the same user."""
    results: dict[str, list[dict[str, Any]]] = {arm.name: [] for arm in ARMS}
    steps = 1 + len(ARMS) * (days + 1)
    with tempfile.TemporaryDirectory(prefix="bci-rt-demo-") as scratch:
        config, checkpoint = Path(scratch, "settings.toml"), Path(scratch, "checkpoint.npz")
        config.write_text(dump_settings(settings), encoding="utf-8")
        progress("calibrating", 0, steps)
        _calibrate(User(settings), calibration_seconds, config, checkpoint)
        for arm in ARMS:
            user = User(settings)
            for _ in range(round(calibration_seconds)):  # no arm is scored on signal that the calibration saw
                user.brain.samples(round(user.brain.rate))
            loop = _armed_loop(user, config, checkpoint, arm.learns_in_use)
            loop.ctl("phase", phase="use")
            for day in range(days + 1):
                progress(f"{arm.name}, day {day}", 1 + sum(map(len, results.values())), steps)
                results[arm.name].append({"day": day, **_one_day(user, loop, arm)})
                user.brain.next_day()
    return results


def _armed_loop(user: User, config: Path, checkpoint: Path | None = None, learns_in_use: bool = False) -> Loop:
    changes = ["storage.history_mb=0", f"model.learn_in_use={str(learns_in_use).lower()}"]
    loop = Loop(user.brain.rate, user.brain.channels, config=config, set=changes, resume=checkpoint, origin="simulated")
    loop.ctl("arm")
    return loop


def _calibrate(user: User, seconds: float, config: Path, checkpoint: Path) -> None:
    loop = _armed_loop(user, config)
    user.calibrate(loop, seconds)
    if not loop.model.tells_effort:
        raise BadInput(f"After {seconds:g} s, the model cannot yet tell use from rest. Give more --minutes.")
    loop.save_checkpoint(checkpoint)


def _one_day(user: User, loop: Loop, arm: Arm) -> dict[str, Any]:
    """Each day begins with a rest, whether or not a baseline is taken from it."""
    if arm.takes_baseline:
        user.baseline(loop)
    else:
        user.rest(loop, BASELINE_SECONDS)
    hits = user.use(loop, USE_SECONDS).hits
    status = loop.ctl("status")
    return {"hits": sum(hits), "trials": len(hits), "baseline": status["baseline"]["state"], "health": status["health"]}
