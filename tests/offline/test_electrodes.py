"""`--electrodes`, as a lab uses it."""

import numpy as np
import pytest

from bci_rt import Loop, Model
from bci_rt.model.layout import Layout
from bci_rt.settings import load_settings
from tests.recordings.test_xdf_streams import stream
from tests.recordings.test_xdf_streams import write as write_xdf
from tests.sessions import record_session
from tests.signals import QUICK, RATE, teach_loop, tuned

SETTINGS = [*QUICK, "features.bins=2", "model.max_factors=6"]
SET = [f"--set={assignment}" for assignment in SETTINGS]
LABELS = [f"E{number}" for number in range(1, 17)]
TUNED = ["E2", "E5", "E7", "E10", "E13", "E16"]
FIRST, SECOND = LABELS[:8], LABELS[8:]


def grid(seconds=30, seed=0, carrying=TUNED):
    """Return 16 channels under a strong common signal, of which six follow the target, and that target."""
    own, target = tuned(seconds, seed)
    random = np.random.default_rng(100 + seed)
    samples = 20 * random.normal(size=(len(own), 16))
    samples[:, columns(carrying)] = own[:, :6]
    return samples + 100 * random.normal(size=(len(own), 1)), target


def columns(labels):
    return [LABELS.index(label) for label in labels]


def write(path, signal, labels=LABELS, **more):
    samples, target = signal
    np.savez(path, **{"signal": samples[:, columns(labels)], "rate": RATE, "channels": labels, "move": target} | more)
    return path


def session(root, labels, seed, *settings):
    samples, target = grid(20, seed)
    features = load_settings(None, SETTINGS).features
    model = Model.untrained(Layout.of(tuple(labels), RATE, features), {"hand": 3}, False)
    orders = {0: {"adapting": True}}
    return record_session(root / str(seed), [*SETTINGS, *settings], samples[:, columns(labels)], target, orders, model)


def implants(path, seconds, left, right):
    """Two streams whose labels clash if they carry the same electrodes. Only the left one follows the target."""
    (samples, target), times = grid(seconds), 100 + np.arange(seconds * RATE) / RATE
    silent = 20 * np.random.default_rng(7).normal(size=samples.shape)
    streams = [
        stream(number, name, "ECoG", RATE, times, values[:, columns(labels)], *({"label": each} for each in labels))
        for number, name, values, labels in [(1, "left", samples, left), (2, "right", silent, right)]
    ]
    return write_xdf(path, *streams, stream(3, "move", "MoCap", 50, times[::8], target[::8]))


def test_each_stream_gets_its_own_list_whichever_labels_clash(tmp_path, cli):
    options, model = ["--signal=left,right", "--target=move", *SET], tmp_path / "m.npz"
    whole = implants(tmp_path / "all.xdf", 20, LABELS, LABELS)
    printed = cli("replay", whole, *options, "--electrodes=8", "--train=1", "--save-model", model).out.splitlines()
    left, right = (line.split(None, 3)[3].split(", ") for line in printed if line.startswith("Electrodes of"))
    assert (len(left), len(right), set(TUNED) < set(left)) == (8, 8, True)
    inspected = cli("inspect", model).out.splitlines()
    assert [line.split(None, 4)[4].split(", ") for line in inspected if line.startswith("To record")] == [left, right]
    files = implants(tmp_path / "a.xdf", 5, LABELS, LABELS), implants(tmp_path / "b.xdf", 5, left, right)
    with_all, with_few = (cli("replay", each, *options, "--model", model, "--json").json["cosine"] for each in files)
    assert with_all == with_few
    halves = implants(tmp_path / "1.xdf", 15, FIRST, SECOND), implants(tmp_path / "2.xdf", 15, SECOND, FIRST)
    result = cli("replay", *halves, *options, "--electrodes=8", "--json").json
    assert {f"left/{label}" for label in TUNED} < set(result["channels"][:8])
    assert len({row["channel"] for row in result["electrodes"]["ranking"]}) == 32


def test_the_model_and_the_checkpoint_need_only_the_chosen_electrodes(tmp_path, cli):
    model, checkpoint = tmp_path / "model.npz", tmp_path / "checkpoint.npz"
    saving = ["--save-model", model, "--save-checkpoint", checkpoint]
    result = cli(
        "replay", write(tmp_path / "a.npz", grid()), "--target=move", "--electrodes=8", *saving, *SET, "--json"
    )
    chosen = result.json["channels"]
    assert len(chosen) == 8
    assert set(TUNED) < set(chosen)
    assert {row["channel"] for row in result.json["electrodes"]["ranking"][:8]} == set(chosen)
    found = cli("inspect", checkpoint, "--json").json
    assert (found["kind"], found["layout"]["channels"]) == ("checkpoint", chosen)
    assert "--resume-from takes a checkpoint" in cli("run", "--model", checkpoint, code=2).err
    samples, target = later = grid(10, seed=1)
    samples[:, columns(set(LABELS) - set(chosen))] = np.nan
    files = write(tmp_path / "all.npz", later), write(tmp_path / "few.npz", later, chosen[::-1])
    with_all, with_few = (cli("replay", each, "--target=move", "--model", model, "--json").json for each in files)
    assert with_all["cosine"] == with_few["cosine"]
    assert with_few["cosine"]["mean"] > 0.85
    commands = []
    for labels in (LABELS, chosen):
        loop = Loop(RATE, labels, set=SETTINGS, resume=checkpoint)
        loop.ctl("arm")
        commands.append(
            [(each["model"], each["delta"]) for each in teach_loop(loop, samples[:, columns(labels)], target)]
        )
    assert commands[0] == commands[1]
    assert commands[0][-1][0] > result.json["model"]


def test_a_switch_keeps_the_electrode_that_it_needs(tmp_path, cli):
    samples, target = grid(45)
    seconds = np.arange(len(samples)) / RATE
    states = np.select([seconds % 5 < 1, seconds % 5 < 2], ["idle", "grasp"], "hand")
    samples[states == "grasp", LABELS.index("E3")] += 60 * np.random.default_rng(5).normal(size=9 * RATE)
    path = write(tmp_path / "r.npz", (samples, target), cue=states)
    options = ["--target=move", "--states=cue", "--set=task.limbs={hand=3,grasp=0}", *SET, "--json"]
    result = cli("replay", path, "--electrodes=7", *options).json
    assert "E3" in result["channels"]
    assert result["cosine"]["mean"] > 0.8


def test_the_scored_part_has_no_say_in_the_choice(tmp_path, cli):
    (samples, target), found = grid(20), []
    other = samples.copy()
    other[10 * RATE :] = grid(20, carrying=["E1", "E3", "E4", "E6", "E8", "E9"])[0][10 * RATE :]
    for name, signal in (("a.npz", samples), ("b.npz", other)):
        path = write(tmp_path / name, (signal, target))
        found.append(cli("replay", path, "--target=move", "--electrodes=8", "--train=0.5", *SET, "--json").json)
    assert found[0]["electrodes"]["ranking"] == found[1]["electrodes"]["ranking"]
    assert found[0]["cosine"]["mean"] > found[1]["cosine"]["mean"] + 0.3


def test_bad_and_excluded_electrodes_are_passed_over(tmp_path, cli):
    samples, target = grid(20)
    samples[:, 0] = 0
    samples[8 * RATE :, 1] = 0  # a tuned one that fails
    path = write(tmp_path / "r.npz", (samples, target))
    options = ["--target=move", "--electrodes=12", "--train=1", "--set=source.exclude=E5", *SET, "--json"]
    result = cli("replay", path, *options)
    assert {"E1", "E2", "E5"}.isdisjoint(result.json["channels"])
    assert "Not chosen, and bad for this share of the time: E1 (100%), E2 (" in result.err


def test_the_choice_is_among_the_channels_that_the_user_names_of_whatever_kind(tmp_path, cli):
    labels = [f"EMG{number}" for number in range(1, 17)]
    named = [f"--set=source.channels={','.join(labels[:8])}", "--set=features.reference=none"]
    path = write(tmp_path / "r.npz", (np.tile(tuned(15)[0][:, ::-1], 2), tuned(15)[1]), channels=labels)
    result = cli("replay", path, "--target=move", "--electrodes=3", *named, *SET, "--json").json
    assert set(result["channels"]) < set(labels[2:8])
    assert result["ticks_scored"]


def test_unlabelled_channels_are_found_again_by_the_names_of_their_places(tmp_path, cli):
    samples, target = grid(15)
    np.savez(tmp_path / "all.npz", signal=samples, rate=RATE, move=target)
    model = ["--target=move", "--json", "--model", tmp_path / "m.npz"]
    result = cli("replay", tmp_path / "all.npz", *model[:2], "--electrodes=8", "--save-model", model[-1], *SET)
    chosen = result.json["channels"]
    assert "must label them with these names" in result.err
    few = {"signal": samples[:, [int(name[2:]) - 1 for name in chosen]], "rate": RATE, "move": target}
    np.savez(tmp_path / "named.npz", **few, channels=chosen)
    np.savez(tmp_path / "counted.npz", **few, channels=[f"ch{number}" for number in range(1, 9)])
    np.savez(tmp_path / "bare.npz", **few)
    scores = [cli("replay", tmp_path / name, *model).json["cosine"] for name in ("all.npz", "named.npz")]
    assert scores[0] == scores[1]
    for name in ("counted.npz", "bare.npz"):
        assert "has 8 channels, where the model had 16" in cli("replay", tmp_path / name, *model, code=2).err


def test_halves_are_ranked_together_and_a_recording_of_the_choice_gives_the_model(tmp_path, cli):
    halves = [write(tmp_path / f"{seed}.npz", grid(20, seed), labels) for seed, labels in enumerate([SECOND, FIRST])]
    options = ["--target=move", "--electrodes=8", *SET]
    result = cli("replay", *halves, *options, "--json")
    chosen = result.json["channels"]
    assert set(TUNED) < set(chosen)
    assert sorted(row["channel"] for row in result.json["electrodes"]["ranking"]) == sorted(LABELS)
    assert chosen == sorted(chosen, key=LABELS.index)
    assert (result.json["model"], "no model is learned" in result.err) == (0, True)
    assert ", ".join(chosen) in cli("replay", *halves, *options, "--save-model", tmp_path / "m.npz", code=2).err
    assert not (tmp_path / "m.npz").exists()
    enough = sorted({*chosen, "E1", "E3", "E4", "E6", "E8"})
    third = cli("replay", *halves, write(tmp_path / "2.npz", grid(30, 2), enough), *options, "--train=0.9", "--json")
    assert "since chosen electrodes are missing there" in third.err
    assert (third.json["ticks"], third.json["ticks_scored"]) == (300, 70)


def test_rebuild_goes_from_two_halves_to_a_calibration_on_the_best_of_both(tmp_path, cli):
    first = session(tmp_path, FIRST, 0, f"source.channels={','.join(FIRST)}")
    second = session(tmp_path, SECOND, 1, f"source.exclude={','.join(FIRST)}")
    result = cli("rebuild", first, second, "--electrodes=8", "--out", tmp_path / "a.npz", "--json")
    chosen = result.json["channels"]
    assert set(TUNED) < set(chosen)
    assert (result.json["seconds_learned"], "has learned nothing yet" in result.err) == (0, True)
    loop = Loop(RATE, LABELS, set=SETTINGS, resume=tmp_path / "a.npz")
    loop.ctl("arm")
    assert teach_loop(loop, *grid(7, 2))[-1]["model"] == 1
    with pytest.raises(ValueError, match="needs the channels"):
        Loop(RATE, FIRST, set=SETTINGS, resume=tmp_path / "a.npz")


def test_a_session_on_the_chosen_electrodes_replays_though_its_settings_list_all(tmp_path, cli):
    folder = session(tmp_path, TUNED, 0, f"source.channels={','.join(LABELS)}")
    assert cli("replay", folder, "--json").json["channels"] == TUNED


def test_rebuild_chooses_without_the_bad_stretches(tmp_path, cli):
    folder = session(tmp_path, LABELS, 0)
    result = cli("rebuild", folder, "--electrodes=8", "--bad=12-20", "--out", tmp_path / "a.npz", "--json").json
    assert len(result["channels"]) == 8
    assert 10 < result["seconds_learned"] == result["electrodes"]["subsets"][0]["seconds_learned"] < 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--electrodes=17"], "only 16 to choose from"),
        (["--electrodes=8", "--train=0"], "Raise --train"),
        (["--electrodes=8", "--train=0.05"], "No electrodes can be chosen"),
        (["--electrodes=8", "--model=r.npz"], "Give one of them"),
        (["--electrodes=8", "--set=source.exclude=E99"], "there is no channel E99"),
        (["fast.npz", "--electrodes=8"], "different rates"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, monkeypatch, cli, arguments, message):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "fast.npz", grid(3), FIRST, rate=2 * RATE)
    result = cli("replay", write(tmp_path / "r.npz", grid(3)), "--target=move", *arguments, *SET, code=2)
    assert message in result.err
    assert (result.out, len(result.err.splitlines())) == ("", 1)


def test_a_study_shows_the_choice_and_the_score_of_replay(tmp_path, cli, monkeypatch):
    labels = [*LABELS[:-1], "<b>E16"]
    common = [write(tmp_path / "r.npz", grid(), channels=labels), "--target=move", "--electrodes=7", *SET, "--json"]
    study = ["study", *common, "--penalty=l1", "--strength=0.1", "--no-baselines", "--jobs=1", "--out", tmp_path / "s"]
    found, alone = cli(*study).json["electrodes"], cli("replay", *common).json
    curve = {point["electrodes"]: point["cosine_mean"] for point in found["curve"]}
    assert list(curve) == [4, 7, 8, 16]
    assert curve[4] < curve[7] == pytest.approx(alone["cosine"]["mean"], abs=0.02)
    assert found["chosen"] == alone["channels"]
    assert ", &lt;b&gt;E16</pre>" in (tmp_path / "s" / "report.html").read_text()
    monkeypatch.setattr("bci_rt.study.electrodes.gather_evidence", None)  # what is stored is used
    monkeypatch.setattr("bci_rt.study.electrodes.extract_epochs", None)
    assert cli(*study).json["electrodes"] == found
