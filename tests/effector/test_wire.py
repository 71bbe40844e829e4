import math
from contextlib import suppress

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bci_rt.effector import wire
from bci_rt.effector.messages import Feedback, Request, parse
from bci_rt.model.values import Label

LIMBS = {"hand": 2}
anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.sampled_from(["hand", "idle", "stop", b"x"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["hand", "v", b"k"]), inner),
    max_leaves=6,
)
vectors = st.lists(st.floats(), min_size=2, max_size=2) | anything
maps = st.fixed_dictionaries(
    {"v": st.just(1), "state": st.just("hand") | anything, "position": vectors, "target": vectors, "op": anything}
)


def label(**fields):
    return parse(Feedback, wire.decode([wire.encode(fields)])).label(LIMBS)


@settings(max_examples=400)
@given(st.binary(max_size=40) | (maps | anything).map(msgpack.packb))
def test_any_message_is_malformed_or_gives_a_finite_label(message):
    with suppress(wire.Malformed):
        parse(Request, wire.decode([message]))
    with suppress(wire.Malformed):
        found = parse(Feedback, wire.decode([message])).label(LIMBS)
        assert len(found.target) == LIMBS.get(found.state, 0)
        assert all(map(math.isfinite, found.target))


def test_the_label_is_target_minus_position_and_unknown_keys_are_ignored():
    assert label(state="hand", position=[1, 1], target=[3, 0.5], colour="red") == Label("hand", (2, -0.5))
    assert label(state="hand", position={"hand": [1, 1]}, target={"hand": [3, 0.5]}) == Label("hand", (2, -0.5))
    assert label(state="idle") == Label("idle")
    with pytest.raises(wire.Malformed):
        label(state="idle", position=[0] * 12_000)


@pytest.mark.parametrize(
    "frames",
    [[wire.encode({}), b""], [wire.encode({"pad": "x" * wire.MAX_BYTES})], [msgpack.packb({"v": 2})], [b"\x91" * 5000]],
    ids=["two frames", "oversized", "another version", "deep nesting"],
)
def test_limits(frames):
    with pytest.raises(wire.Malformed):
        wire.decode(frames)


def test_keys_that_a_message_does_not_use_never_get_it_refused():
    assert parse(Request, {"op": "stop", "version": "1.2", "text": None, "on": 3}).op == "stop"
    feedback = parse(Feedback, {"state": "idle", "reaching": {"phase": "calibration"}, "learn": "yes"})
    assert (feedback.reaching, feedback.learn) == (None, True)
