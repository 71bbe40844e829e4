"""The speed limit and the gain, changed while running."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.decoding.safety import Safety
from bci_rt.effector.messages import Request
from bci_rt.errors import BadInput
from bci_rt.loop.orders import Orders
from bci_rt.loop.requests import limits_asked_for
from bci_rt.settings import load_settings

CEILING = {"hand": 0.3, "wrist": 1.2}
SETTINGS = load_settings(
    None, ["task.limbs={hand=2,wrist=1}", "safety.max_speed={hand=0.3,wrist=1.2}", "safety.smoothing_ms=500"]
)
numbers = st.floats(0.01, 3)
wishes = st.one_of(
    st.fixed_dictionaries({"gain": st.floats(0.01, 1e6)}),
    st.fixed_dictionaries({"speed_share": numbers}),
    st.fixed_dictionaries(
        {"max_speed": numbers | st.dictionaries(st.sampled_from(list(CEILING)), numbers, min_size=1)}
    ),
)


def limits(request, orders, settings):
    return limits_asked_for(request, settings, orders.safety(settings))


@given(st.lists(wishes, max_size=6))
def test_no_requests_make_a_limb_faster_than_the_limit_in_force_or_that_of_the_settings(requests):
    safety, in_force = Safety(SETTINGS.safety, SETTINGS.task.limbs, 0.1), {}
    safety.arm()
    for wish in requests:
        try:
            in_force = limits(Request(op="limit", **wish), Orders(None, True, [], 0, limits=in_force), SETTINGS)
        except BadInput as error:
            assert "beyond that" in str(error)
        settings = SETTINGS.safety.model_copy(update=in_force)
        safety.limit(settings)
        for _ in range(20):
            for limb, step in safety.apply({"hand": [9, 9], "wrist": [9]}, None)[2].items():
                assert 10 * math.hypot(*step) <= min(settings.speed_limit(limb), CEILING[limb]) + 1e-12


def test_each_request_changes_only_what_it_names():
    orders = Orders(None, True, [], 0, limits={"max_speed": {"hand": 0.1, "wrist": 1.0}, "gain": 3})
    changed = limits(Request(op="limit", max_speed={"wrist": 0.5}), orders, SETTINGS)
    assert changed == {"max_speed": {"hand": 0.1, "wrist": 0.5}, "gain": 3}
    assert limits(Request(op="limit", speed_share=1), orders, SETTINGS) == {"max_speed": CEILING, "gain": 3}
    for wish, words in (({"max_speed": {"hnad": 0.1}}, "Did you mean hand"), ({}, "needs gain")):
        with pytest.raises(BadInput, match=words):
            limits(Request(op="limit", **wish), orders, SETTINGS)
