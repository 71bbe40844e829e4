"""A session's folder, written by the daemon's own decoding and recorder, but with no clock and no processes."""

import time
from dataclasses import replace

import numpy as np

from bci_rt.effector.publisher import as_fields
from bci_rt.loop.decoding import Decoding
from bci_rt.loop.start import Start
from bci_rt.model.values import Label
from bci_rt.service.recorder import Recorder
from bci_rt.service.shared import Shared
from bci_rt.settings import IDLE, load_settings
from bci_rt.storage.session import create_session
from tests.signals import RATE, untrained


def record_session(root, settings, samples, target, orders, model=None, checkpoint=None):
    """`orders` are the changes that the operator makes, by tick. No learner runs."""
    start = Start.of(load_settings(None, [*settings, f"storage.directory='{root}/sessions'"]), model, checkpoint)
    shared = Shared(start.settings, create_session(start.settings, checkpoint), None)
    recorder, began, tick = Recorder(shared), time.monotonic(), 0
    decoding = Decoding(start.settings, start.orders, lambda entry: journal("inputs", entry))

    def journal(kind, *content):
        shared.journal.put([kind, began + tick / 10, *content])

    shared.in_use.put((start.model or untrained(start.settings)).to_bytes())
    decoding.start(shared.in_use.latest(), "simulated", None)
    decoding.connect("simulated", "test")
    for tick, piece in enumerate(np.split(samples.astype("float32"), len(samples) * 10 // RATE)):
        if tick in orders:
            decoding.obey(replace(decoding.orders, **orders[tick]))
        index = tick * len(piece) + np.arange(len(piece))
        wish = tuple(target[index[-1]].tolist())
        label = Label(IDLE, ()) if start.settings.task.gated and not any(wish) else Label("hand", wish)
        decoding.prepare(label)
        journal("samples", piece.tobytes(), (index / RATE).tobytes())
        journal("commands", as_fields(decoding.push(piece, index / RATE)[0].command))
    recorder.finish()
    return shared.folder
