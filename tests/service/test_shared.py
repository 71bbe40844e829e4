"""What the daemon's processes share."""

from dataclasses import replace

import numpy as np

from bci_rt.model.detector import Detector
from bci_rt.model.gate import Gate
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.readout import Fit, Readout
from bci_rt.service.shared import Shared
from bci_rt.settings import Settings


def test_a_model_of_many_switches_fits_through_the_rings(tmp_path):
    layout = Layout.of(tuple(map(str, range(256))), 586, Settings().features)
    model, shared = (
        Model.untrained(layout, dict.fromkeys("abcdefghijklmnop", 0), True),
        Shared(Settings(), tmp_path, None),
    )
    shared.make_room(model)

    def readout(outputs):
        coefficients, fit = np.ones((outputs, *layout.shape), np.float32), Fit(factors=1, strength=0)
        return Readout(coefficients, np.ones((outputs, 256)), np.ones(outputs), coefficients[0, 0], fit)

    gate = Gate(readout(17), np.ones(17), np.ones((17, 17)), np.ones(()))
    detectors = dict.fromkeys(model.switches, Detector(readout(1), np.ones(()), np.ones(())))
    content = replace(model, gate=gate, detectors=detectors).to_bytes()
    shared.learned.put(content)
    assert shared.learned.latest() == content
