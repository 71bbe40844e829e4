"""The daemon's XDF, against pyxdf and against damage."""

import json

import numpy as np
import pytest
import pyxdf

from bci_rt import read_recording
from bci_rt.settings import load_settings
from bci_rt.storage.session import create_session, model_path
from bci_rt.storage.transcript import Transcript
from tests.signals import RATE, tuned, untrained

PIECE, START = 8, 1000.0


def record(folder, seconds, waits=(), pauses=(), epoch=0.0, drift=0.0):
    """Record a source whose samples are held up, or whose clock pauses, at some (second, for how long).

    Return the session, the samples and when each was truly taken.
    """
    settings = load_settings(None, [f"storage.directory='{folder}'"])
    session, model, random = create_session(settings, None), untrained(settings), np.random.default_rng(0)
    model.save(model_path(session, 0, "0"))
    samples = tuned(seconds)[0].astype(np.float32)
    own = np.arange(len(samples)) / RATE
    true = START + own * (1 + drift) + sum((length * (own >= at) for at, length in pauses), 0 * own)
    transcript, content = Transcript(START), b""
    transcript.layout, entries, arrived = model.layout, [["inputs", START, {"op": "start", "limbs": {"hand": 1}}]], 0
    for first in range(0, len(samples), PIECE):
        piece = slice(first, first + PIECE)
        released = max((START + at + length for at, length in waits if own[first] >= at), default=0)
        arrived = max(arrived, released, true[piece][-1] + 0.001 + random.exponential(0.002))
        label = {"op": "conditions", "hold": None, "label": ["hand", [first]]}
        entries += [
            ["inputs", arrived, label],
            ["samples", arrived, samples[piece].tobytes(), (epoch + own[piece]).tobytes()],
        ]
        if first % (12 * PIECE) == 0:
            content, entries = content + transcript.take(entries, arrived), []
    (session / "recording.xdf").write_bytes(content + transcript.take(entries, arrived) + transcript.end(arrived))
    return session, samples, true


@pytest.mark.parametrize(
    "faults",
    [
        {"pauses": [(12, 3)]},
        {"pauses": [(5, 0.4), (20, 8)], "waits": [(12, 2)], "epoch": 1.8e9},
        {"waits": [(0, 0.5), (10, 2.5)], "drift": 0.001},
    ],
)
def test_pyxdfs_default_loading_aligns_every_sample_within_10_ms(tmp_path, faults):
    session, samples, true = record(tmp_path, 30, **faults)
    streams = {stream["info"]["name"][0]: stream for stream in pyxdf.load_xdf(session / "recording.xdf")[0]}
    signal = streams["bci-rt signal"]
    np.testing.assert_array_equal(signal["time_series"], samples)
    assert np.abs(signal["time_stamps"] - true).max() < 0.01
    for stream in streams.values():
        assert int(stream["footer"]["info"]["sample_count"][0]) == len(stream["time_stamps"])
    shifts = [
        entry for (text,) in streams["bci-rt inputs"]["time_series"] if (entry := json.loads(text))["op"] == "shift"
    ]
    assert len(shifts) == len(faults.get("pauses", ()))


def test_any_one_damaged_byte_costs_at_most_ten_seconds_and_shifts_nothing(tmp_path):
    session, samples, _ = record(tmp_path, 24)
    path, random = session / "recording.xdf", np.random.default_rng(0)
    content, starts = path.read_bytes(), [4]
    while starts[-1] < len(content):
        starts.append(starts[-1] + 5 + int.from_bytes(content[starts[-1] + 1 : starts[-1] + 5], "little"))
    boundary = content.index(bytes.fromhex("43A546DC"))
    heads = random.choice(starts[:-1], 40) + random.integers(16, size=40)
    for place in [0, 9, 300, *range(boundary - 60, boundary + 16, 5), *heads, *random.integers(len(content), size=20)]:
        path.write_bytes(
            content[:place] + bytes([content[place] ^ int(random.integers(1, 256))]) + content[place + 1 :]
        )
        recording = read_recording(session)
        kept = np.flatnonzero(np.isfinite(recording.signal[:, 0]))
        assert len(samples) - len(kept) <= 10 * RATE, place
        np.testing.assert_array_equal(recording.signal[kept], samples[kept])
        labels = recording.series["target"]().at(kept / RATE, False)[:, 0]
        assert (np.abs(labels - kept) <= PIECE).mean() > 0.995, place


def test_a_copy_outside_its_session_is_read_past_damage_too(tmp_path):
    session, samples, _ = record(tmp_path, 24)
    content, path = (session / "recording.xdf").read_bytes(), tmp_path / "copy.xdf"
    start = content.index(samples[4001:4002].tobytes()) - 9
    head = content.rindex(b"\x03\x00\x02\x00\x00\x00\x04", 0, start) - 5
    for place in (start, head, head + 2, head + 3, head + 7, head + 12):
        path.write_bytes(content[:place] + bytes([content[place] ^ 8]) + content[place + 1 :])
        recording = read_recording(path)
        assert len(samples) - 10 * RATE <= recording.length <= len(samples), place
        assert "damaged" in recording.notes[0]
