import csv

import numpy as np
import pytest
import scipy.io

from bci_rt import Model
from bci_rt.simulation.planted import plant
from tests.signals import QUICK, RATE, tuned, write_npz

SET = [f"--set={assignment}" for assignment in QUICK]


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_it_learns_scores_and_writes_a_model_that_gives_the_same_commands(tmp_path, cli):
    path, model, first, second = (
        write_npz(tmp_path / "r.npz"),
        *(tmp_path / name for name in ("m.npz", "a.csv", "b.csv")),
    )
    result = cli("replay", path, "--target=move", "--save-model", model, "--out", first, *SET, "--json").json
    assert (result["ticks"], result["ticks_scored"]) == (300, 90)
    assert min(result["pearson"]) > 0.9
    assert result["cosine"]["q1"] <= result["cosine"]["median"] <= result["cosine"]["q3"]
    assert result.keys() >= {"factors", "sparsity", "update_seconds", "tick_ms"}
    assert (result["updates"], Model.load(model).seconds) == (4, pytest.approx(19.9))  # the last block is short
    cli("replay", path, "--model", model, "--out", second)
    decoded = [[float(row["output_hand_1"]) for row in table(each)[210:]] for each in (first, second)]
    np.testing.assert_allclose(*decoded, atol=1e-5)
    truth = [float(row["target_hand_1"]) for row in table(first)[210:]]
    assert np.corrcoef(decoded[0], truth)[0, 1] == pytest.approx(result["pearson"][0])


def test_the_scored_parts_labels_do_not_reach_its_commands(tmp_path, cli):
    target = tuned(30)[1]
    target[21 * RATE :] *= -1
    runs = [
        cli("replay", write_npz(tmp_path / f"{n}.npz", **more), "--target=move", *SET, "--json").json["pearson"]
        for n, more in enumerate([{}, {"move": target}])
    ]
    np.testing.assert_allclose(runs[0], np.negative(runs[1]))


def test_it_says_why_nothing_was_scored(tmp_path, cli):
    target = tuned(30)[1]
    target[20 * RATE :] = np.nan
    arguments = ["replay", write_npz(tmp_path / "r.npz", move=target), "--target=move", *SET]
    assert "Nothing was scored, because the last 30%" in cli(*arguments).err
    assert "Nothing was scored" not in cli(*arguments, "--train=0.5").err


def test_a_constant_target_gives_no_nan(tmp_path, cli):
    result = cli(
        "replay", write_npz(tmp_path / "r.npz", move=np.zeros(30 * RATE)), "--target=move", *SET, "--json"
    ).json
    assert (result["pearson"], result["cosine"]["mean"], result["factors"]) == ([None], None, 0)


def test_states_are_learned_with_or_without_a_target_and_stay_text(tmp_path, cli):
    target = tuned(60)[1]
    states = np.where(target[:, 0] > 0.4, "=left", np.where(target[:, 0] < -0.4, "right", "Rest"))
    path = write_npz(tmp_path / "r.npz", 60, cue=states)
    alone = cli("replay", path, "--states=cue", "--out", tmp_path / "c.csv", *SET, "--json").json
    assert alone["pearson"] == []
    assert alone["accuracy"] > 0.6
    assert {row["true_state"] for row in table(tmp_path / "c.csv")} == {"'=left", "right", "idle"}
    assert cli("replay", path, "--states=cue", "--target=move", *SET, "--json").json["cosine"]["mean"] > 0.8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.npz", "--target=move"], "does not exist"),
        (["r.npz"], "--target"),
        (["r.npz", "--target=mvoe"], "Did you mean move"),
        (["r.npz", "--target=move", "--set=model.penality=l1"], "Did you mean model.penalty"),
        (["r.npz", "--target=move", "--train=0.01"], "raise --train"),
        (["r.npz", "--target=move", "--train=7"], "from 0 to 1"),
        (["r.npz", "--target=move", "--out=r.npz"], "would be overwritten"),
        (["r.npz", "--target=move", "--save-model=no/m.npz"], "does not exist"),
        (["r.npz", "--model=r.npz"], "not a bci-rt model"),
        (["r.npz", "--states=move"], "3 columns"),
        (["r.npz", "--verify"], "not a session"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(tmp_path, monkeypatch, cli, arguments, message):
    monkeypatch.chdir(tmp_path)
    content = write_npz(tmp_path / "r.npz", 5).read_bytes()
    result = cli("replay", *arguments, "--json", code=2)
    assert message in result.err
    assert (result.out, len(result.err.splitlines())) == ("", 1)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [content]


def test_real_grip_force(public_data, cli):
    result = cli(
        "replay", public_data / "gripforce", "--target=MOV_RIGHT", "--set=model.block_seconds=2", "--json"
    ).json
    assert result["pearson"][0] >= 0.4
    assert "MOV_RIGHT" not in result["channels"]


@pytest.mark.parametrize(("depth", "low", "high"), [(0.25, 0.8, 1), (0, -0.15, 0.15)])
def test_a_signal_planted_in_real_ecog(public_data, tmp_path, cli, depth, low, high):
    files = ((public_data / "neurotycho" / f"ECoG_ch{n}.mat", f"ECoGData_ch{n}") for n in range(1, 65))
    signal, movement, _ = plant(
        np.transpose([scipy.io.loadmat(p)[name][0, :500_000] for p, name in files]), 1000, depth, 0
    )
    np.savez(tmp_path / "r.npz", signal=signal, rate=1000, move=movement)
    shorter = ["--set=model.max_factors=40", "--set=model.strength=0.1", "--set=model.block_seconds=40"]
    assert low < cli("replay", tmp_path / "r.npz", "--target=move", *shorter, "--json").json["cosine"]["mean"] < high
