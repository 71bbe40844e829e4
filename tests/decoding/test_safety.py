import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bci_rt.decoding.safety import Safety
from bci_rt.model.values import Label
from bci_rt.settings import SafetySettings

LIMBS, SPEEDS = {"hand": 3, "wrist": 1}, {"hand": 0.3, "wrist": 2.0}
numbers = st.floats() | st.floats(-2, 2)
ticks = st.tuples(
    st.fixed_dictionaries({limb: st.lists(numbers, min_size=n, max_size=n) for limb, n in LIMBS.items()}),
    st.sampled_from([None, None, "", "no signal"]),
    st.none() | st.just(Label("idle")) | st.builds(Label, st.just("hand"), st.tuples(numbers, numbers, numbers)),
    st.floats(0, 1),
)


@settings(max_examples=200)
@given(st.lists(ticks | st.sampled_from(["arm", "arm", "stop"]), max_size=25), st.sampled_from([0, 300]))
def test_no_sequence_moves_a_stopped_or_holding_effector_or_breaks_a_limit(events, smoothing_ms):
    safety, armed = Safety(SafetySettings(max_speed=SPEEDS, smoothing_ms=smoothing_ms), LIMBS, 0.1), False
    for event in events:
        if isinstance(event, str):
            armed = event == "arm"
            safety.arm() if armed else safety.stop("")
            continue
        status, reason, delta = safety.apply(*event)
        assert (status == "stopped") == (not armed)
        if status == "active":
            assert event[1] is None
            assert all(math.hypot(*delta[limb]) <= 0.1 * SPEEDS[limb] for limb in LIMBS)
        else:
            assert delta == {"hand": [0, 0, 0], "wrist": [0]}
            assert reason or event[1] == ""


def test_the_limit_keeps_the_direction_and_a_bad_number_holds_every_limb():
    safety = Safety(SafetySettings(max_speed=SPEEDS, gain=2), LIMBS, 0.1)
    safety.arm()
    delta = safety.apply({"hand": [30, 0, -40], "wrist": [0.1]}, None)[2]
    assert delta == {"hand": pytest.approx([0.018, 0, -0.024]), "wrist": pytest.approx([0.02])}
    assert safety.apply({"hand": [1, 0, 0], "wrist": [math.inf]}, None)[:2] == (
        "hold",
        "the decoded output is not finite",
    )


@pytest.mark.parametrize("interruption", ["hold", "stop"])
def test_smoothing_carries_no_movement_across_an_interruption(interruption):
    safety = Safety(SafetySettings(smoothing_ms=100, gain=1, max_speed=10), {"wrist": 1}, 0.1)
    safety.arm()
    assert safety.apply({"wrist": [1]}, None)[2]["wrist"] == pytest.approx([0.1 * (1 - 1 / math.e)])
    safety.apply({"wrist": [1]}, "gap") if interruption == "hold" else safety.stop("operator")
    safety.arm()
    assert safety.apply({"wrist": [0]}, None)[2] == {"wrist": [0]}
