"""The simulated user, for tests that begin after a calibration."""

import json

from bci_rt import Loop
from bci_rt.settings import load_settings
from bci_rt.simulation.user import User


def calibrated_loop(settings, seconds):
    """`settings` are by key, as a `Daemon` takes them."""
    overrides = [f"{key}={json.dumps(value)}" for key, value in settings.items()]
    user = User(load_settings(None, overrides))
    loop = Loop(user.brain.rate, user.brain.channels, set=overrides, origin="simulated")
    loop.ctl("arm")
    user.calibrate(loop, seconds)
    return loop
