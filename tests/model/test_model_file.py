import io
import json
import os
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bci_rt import Model
from bci_rt.errors import BadInput
from tests.signals import LABELS, RATE, armed, calibrated, play, tuned


def rewritten(content, name, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return file.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_a_saved_model_decodes_identically_and_opens_in_plain_numpy(tmp_path):
    options, model = calibrated()
    model.save(tmp_path / "m.npz")
    loaded, samples = Model.load(tmp_path / "m.npz"), tuned(3)[0]
    assert (loaded.layout.channels, loaded.layout.rate, loaded.layout.bands) == (LABELS, RATE, (40, 80, 120, 160))
    assert play(armed(loaded, options), samples)[-1].command == play(armed(model, options), samples)[-1].command
    with np.load(tmp_path / "m.npz", allow_pickle=False) as arrays:
        assert arrays["expert0.coefficients"].shape == (3, 10, 4, 8)


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m.npz").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        calibrated()[1].save(tmp_path / "m.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("bci-rt.json", lambda text: text.replace(b'"format_version": 2', b'"format_version": 9'), "Upgrade"),
        ("levels.npy", lambda _: npy(np.array([print] * 8)), "not a whole array of numbers"),
        ("levels.npy", lambda old: old.replace(b"(8,), }" + b" " * 12, b"(8000000000000,), }"), "not a whole array"),
        ("expert0.mean.npy", lambda _: npy([0, np.nan, 0]), "impossible values"),
        ("expert0.mean.npy", lambda _: npy([0.0, 0.0]), "wrong shape"),
    ],
)
def test_a_wrong_file_is_refused(name, change, message):
    with pytest.raises(BadInput, match=message):
        Model.from_bytes(rewritten(calibrated()[1].to_bytes(), name, change))


@settings(max_examples=300)
@given(st.floats(0, 1), st.binary(max_size=4), st.booleans())
def test_any_damage_is_refused_or_harmless(place, junk, truncate):
    content = calibrated()[1].to_bytes()
    at = int(place * len(content))
    try:
        loaded = Model.from_bytes(content[:at] + junk + (b"" if truncate else content[at + len(junk) :]))
    except BadInput:
        return
    assert loaded.to_bytes() == content


@given(st.data())
def test_any_header_is_refused_or_gives_a_model_that_runs(data):
    options, model = calibrated()

    def change(text):
        header = json.loads(text)
        table = data.draw(st.sampled_from([header, header["layout"], header["layout"]["features"], header["limbs"]]))
        values = st.none() | st.booleans() | st.integers(-1, 500) | st.text(max_size=2) | st.sampled_from([{}, [], [1]])
        table[data.draw(st.sampled_from(sorted(table)))] = data.draw(values)
        return json.dumps(header)

    try:
        loaded = Model.from_bytes(rewritten(model.to_bytes(), "bci-rt.json", change))
    except BadInput:
        return
    pipeline = armed(loaded, options)
    for tick in pipeline.push(tuned(3)[0], np.zeros(1200)):
        assert np.isfinite(list(tick.command.delta.values())).all()
