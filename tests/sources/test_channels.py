import numpy as np
import pytest

from bci_rt.errors import BadInput
from bci_rt.settings import SourceSettings, load_settings
from bci_rt.sources.channels import Channel, ChannelMap, choose_layout, microvolts_per
from tests.signals import LABELS, RATE, calibrated


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        ("microvolts", 1),
        ("µV", 1),
        ("μV", 1),
        ("uV", 1),
        (" Volts", 1e6),
        ("mV", 1e3),
        ("0", 1e6),
        ("-6", 1),
        ("", None),
        ("N", None),
    ],
)
def test_units(unit, size):
    assert microvolts_per(unit) == size


def test_channels_are_mapped_by_label_and_unit():
    channels = [Channel("trigger"), *(Channel(label.lower(), unit="V") for label in reversed(LABELS))]
    mapped = ChannelMap(channels, RATE, calibrated()[1], SourceSettings(), ())(np.arange(9.0)[None] * 1e-6)
    np.testing.assert_allclose(mapped, [[8, 7, 6, 5, 4, 3, 2, 1]])


@pytest.mark.parametrize(
    ("labels", "rate", "message"),
    [
        (LABELS[1:], RATE, "needs the channels E1,"),
        (LABELS, 500, "500 Hz.*400 Hz"),
        ((*LABELS, "E2"), RATE, "2 channels"),
    ],
)
def test_a_signal_that_does_not_fit_the_model_is_refused(labels, rate, message):
    with pytest.raises(BadInput, match=message):
        ChannelMap([Channel(label) for label in labels], rate, calibrated()[1], SourceSettings(), ())


def test_only_good_neural_channels_are_inputs_and_never_a_target():
    channels = [
        Channel("a", "ecog"),
        Channel("b"),
        Channel("c", "stim"),
        Channel("d", bad=True),
        Channel("e"),
        Channel("f"),
    ]
    assert choose_layout(channels, RATE, load_settings(None, ["source.exclude=E"]), ["F"]).channels == ("a", "b")
    assert choose_layout(channels, RATE, load_settings(None, ["source.channels=f,c,a"]), ["f"]).channels == ("c", "a")
