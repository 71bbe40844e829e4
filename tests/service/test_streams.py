"""A real daemon on two LSL streams."""

from pathlib import Path

import numpy as np
import pyxdf

from bci_rt import Model, read_recording
from tests.amplifier import CHUNK, RATE
from tests.lab import Amplifier, Daemon

QUICK = {"model__max_factors": 8, "model__block_seconds": 2, "features__bands_hz": [40, 80, 120, 160]}


def test_two_streams_hold_for_the_missing_one_and_are_recorded_as_they_came(tmp_path, cli):
    left, right = names = [f"{side}-{tmp_path.parent.name}-{id(tmp_path)}" for side in ("left", "right")]
    with Daemon(tmp_path, "--arm", source__name=names, **QUICK) as daemon, Amplifier(daemon, name=left, common=5):
        daemon.tap.next(reason=lambda reason: f"no LSL stream has the name {right}" in reason)
        with Amplifier(daemon, name=right, feedback="", rate=500):
            daemon.tap.next(reason=lambda reason: f"{left} at 586 Hz, {right} at 500 Hz" in reason)
        with Amplifier(daemon, name=right, feedback="", common=5) as second:
            second.set(drop_every=50, speed=1.0002)
            daemon.tap.next(status="active", model=lambda version: version >= 2)
            status = daemon.ctl("status")
            assert (status["source"], status["channels"]) == (f"{left} + {right}", 16)
            assert status["recent_lost_by_stream"][left] == 0 < status["recent_lost_by_stream"][right]
            second.set(lose=True)
            daemon.tap.next(status="hold", reason=f"the stream {right} sends no samples")
            second.set(lose=False)
            daemon.tap.next(status="active")
        daemon.tap.next(status="hold", reason=lambda reason: right in reason)
        with Amplifier(daemon, name=right, feedback="", common=5, order=[*range(7, -1, -1)]):
            daemon.tap.next(status="active")
            folder = Path(daemon.ctl("status")["folder"])
            assert daemon.stop() == 0

    assert cli("replay", folder, "--verify", "--json").json["verified"]
    streams, _ = pyxdf.load_xdf(folder / "recording.xdf", synchronize_clocks=False, dejitter_timestamps=False)
    sent = {stream["info"]["name"][0]: stream for stream in streams}
    first, second = (sent[f"bci-rt stream {name}"] for name in names)
    np.testing.assert_allclose(np.diff(first["time_stamps"]), 1 / RATE, rtol=1e-5)  # also while the other was away
    assert CHUNK + 1 in np.rint(np.diff(second["time_stamps"]) * RATE)
    recording = read_recording(folder)
    taken = [dict(zip(map(bytes, each["time_series"]), each["time_stamps"], strict=True)) for each in (first, second)]
    whole = recording.signal[np.isfinite(recording.signal).all(axis=1)].astype("float32")
    assert max(abs(taken[0][bytes(row[:8])] - taken[1][bytes(row[8:])]) for row in whole) <= 2 / RATE

    cli("replay", folder, "--train=1", "--save-model", tmp_path / "again.npz")
    assert Model.load(tmp_path / "again.npz").layout.sources.keys() == {left, right}
    assert cli("rebuild", folder, "--out", tmp_path / "rebuilt.npz", "--json").json["model"] >= 2
