"""The engaged limb's output in the phase "use"."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from bci_rt.decoding.free_use import FreeUse
from bci_rt.model.rest import Rest
from bci_rt.settings import load_settings
from tests.signals import untrained


@pytest.mark.parametrize("second", [[0.0, 1.0], [1.0]])
def test_a_limb_that_takes_over_with_no_rest_between_moves_as_it_does_from_rest(second):
    rest = Rest(np.ones((1, 1)), np.zeros(3), np.eye(3)[1:], np.full(2, 0.01), np.full(2, 0.01))
    model = untrained(load_settings(None, [f"task.limbs={{first=2,second={len(second)}}}"]))
    model = replace(model, rest=rest, gate=object(), profile=SimpleNamespace(reach=np.ones(2)))

    def outputs(states):
        free_use, experts = FreeUse(model, 1.0), {"first": [1.0, 0.0], "second": second}
        decoders = (SimpleNamespace(gate_scores=np.eye(3)[state], expert_outputs=experts) for state in states)
        return [free_use.decode(decoder, model) for decoder in decoders]

    after_first, after_rest = outputs([1] * 30 + [2] * 30), outputs([0] * 30 + [2] * 30)
    assert all(after_first[10:])
    assert after_first[33:] == after_rest[33:]
