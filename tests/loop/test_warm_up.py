import subprocess
import sys

from tests.lab import ROOT

SESSION = """
import gc, numba, numpy as np
from bci_rt import Loop
from bci_rt.loop.warm_up import warm_up

def compiled():
    kernels = (each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher))
    of_a_tick = (each for each in kernels if not each.__module__.startswith(("bci_rt.pls", "bci_rt.learning", "numba")))
    return {(each.__module__, each.__name__, types) for each in of_a_tick for types in each.signatures}

warm_up()
before, random = compiled(), np.random.default_rng(0)
loop = Loop(400, list("abcdefgh"), set=["task.idle=true", "features.bands_hz=[40,90]", "model.max_factors=2"])
loop.ctl("arm")
for tick in range(1100):
    moving = tick // 50 % 2 and tick < 800
    if tick < 800:
        loop.send_feedback(*(("hand", [0, 0, 0], [1, 0, 0]) if moving else ("idle",)))
    if tick == 800:
        loop.ctl("phase", phase="use")
    samples = random.normal(size=(40, 8)) * np.where(np.arange(8) < 3 * moving, 1.5, 1) + random.normal(size=(40, 1))
    samples[:, 7] *= not 1050 < tick < 1060
    loop.push(samples)
assert loop.model.band_scale is not None
assert compiled() == before, compiled() - before
"""


def test_no_kernel_of_a_tick_is_compiled_after_the_warm_up():
    subprocess.run([sys.executable, "-c", SESSION], cwd=ROOT, check=True)
