import numpy as np

from bci_rt import Model
from tests.signals import LABELS, calibrated


def test_inspect_tells_and_draws_what_a_model_uses(tmp_path, cli):
    model = calibrated("features.reference=none", "model.max_channels=4")[1]
    model.save(tmp_path / "m.npz")
    found = cli("inspect", tmp_path / "m.npz", "--json").json
    assert (found["channels_used"], found["factors"]) == (model.channels_used, model.experts["hand"].fit.factors)
    by_channel = Model.load(tmp_path / "m.npz").experts["hand"].influence()[2]
    assert [LABELS[index] for index in np.flatnonzero(by_channel)] == model.channels_used
    rows = [f"{label};{n},5;{n % 2}" for n, label in enumerate(LABELS)]
    arguments = ["inspect", tmp_path / "m.npz", "--report", tmp_path / "m.html", "--positions", tmp_path / "e.csv"]
    (tmp_path / "e.csv").write_text("\n".join(["Name;X;Y", *rows[1:]]))
    assert "no position for E1" in cli(*arguments, code=2).err
    (tmp_path / "e.csv").write_text("\n".join(["Name;X;Y", *rows]))
    assert ", ".join(model.channels_used) in cli(*arguments).out
    assert "<img" in (tmp_path / "m.html").read_text()
