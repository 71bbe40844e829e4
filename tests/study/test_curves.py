import csv
import json
import tomllib

import numpy as np
import pytest

from bci_rt import PREWNPLS
from bci_rt.settings import load_settings
from bci_rt.study import curves, run
from bci_rt.study.epochs import Epochs
from bci_rt.study.outcome import recommend
from tests.signals import QUICK, write_npz

OPTIONS = ["--target=move", "--penalty=l1", "--strength=0.1", "--no-baselines", "--jobs=1"]


@pytest.fixture
def study(tmp_path, cli):
    path = write_npz(tmp_path / "day.npz", 40)
    settings = [f"--set={assignment}" for assignment in QUICK]
    return lambda *more: cli("study", path, *OPTIONS, *settings, "--out", tmp_path / "s", *more)


def test_curves_are_tested_after_whole_blocks_and_at_the_end():
    assert curves.curve_counts(1234, 100, 0.1) == [100, 200, 300, 600, 900, 1200, 1234]
    assert curves.curve_counts(600, 150, 0.1) == [150, 300, 600]
    assert curves.curve_counts(40, 100, 0.1) == [40]


@pytest.mark.parametrize(("learner", "prior"), [("default", "auto"), ("papers", "none")])
def test_a_point_is_the_score_of_a_learner_that_saw_nothing_later(learner, prior):
    random = np.random.default_rng(0)
    frames = random.normal(size=(503, 3, 6)).astype(np.float32)
    epochs = Epochs(frames, np.arange(3, 503), frames[3:, 1, :2] + random.normal(size=(500, 2)), 4)
    train, test = epochs[:300], epochs[300:]
    settings = load_settings(None, ["model.max_factors=4", "model.strength=0.9"]).model
    points, _ = curves.learning_curve(learner, train, test, settings, 50, [100, 300], 0.1)
    x, y = test.arrays()
    for point, count in zip(points, (100, 300), strict=True):
        alone = PREWNPLS(4, sliding=True, block_size=50, prior=prior).fit(*train[:count].arrays())
        predicted = alone.predict(x)
        assert point.seconds == count / 10
        assert point.correlation == pytest.approx(np.diag(np.corrcoef(predicted.T, y.T), 2).mean())
        assert point.rmse == pytest.approx(np.sqrt(np.mean((predicted - y) ** 2)))
        assert point.sparsity == alone.sparsity_


def test_each_curve_ends_at_its_row_and_is_in_every_output(study, tmp_path):
    printed = study().out
    summary = json.loads((tmp_path / "s" / "results.json").read_text())
    rows = {row["name"]: row for row in summary["models"]}
    page = (tmp_path / "s" / "report.html").read_text()
    for learner, name in {"default": "Default", "papers": "L1 automatic", "ridge": "Ridge"}.items():
        points = [point for point in summary["curves"] if point["learner"] == learner]
        assert [point["seconds"] for point in points] == [5, 10, 20, summary["calibration_seconds"]]
        for score in ("correlation", "cosine_mean", "rmse", "sparsity"):
            assert points[-1][score] == pytest.approx(rows[name][score], abs=1e-5)
        assert points[-1]["correlation"] > 0.8
        assert f"{points[0]['correlation']:.3f} (" in printed
        assert f"{points[0]['correlation']:.3f} (" in page
    with (tmp_path / "s" / "curves.csv").open() as file:
        assert list(csv.DictReader(file)) == [{k: str(v) for k, v in point.items()} for point in summary["curves"]]


def test_each_learner_is_calibrated_once_whatever_the_prior_setting(study, monkeypatch):
    priors, make = [], curves.make_estimator

    def noted(settings):
        priors.append(settings.prior)
        return make(settings)

    monkeypatch.setattr(curves, "make_estimator", noted)
    first = study("--json").json
    assert [point["electrodes"] for point in first["electrodes"]["curve"]] == [4, 8]
    assert sorted(priors) == ["auto", "auto", "none"]  # the default once for each count of electrodes
    monkeypatch.setattr(run, "run_method", None)
    assert study("--json", "--set=model.prior=none").json == first


@pytest.mark.parametrize(("method", "prior", "strength"), [("Default", "auto", "auto"), ("PREW-NPLS", "none", 0.1)])
def test_the_recommendation_names_its_prior_and_is_never_ridge(method, prior, strength):
    row = {"method": method, "penalty": "l1", "mode": "channel", "strength": 0.1, "sparsity": 0, "cosine_mean": 0.5}
    others = [row | {"method": "Ridge", "cosine_mean": 0.9}, row | {"method": "REW-NPLS", "cosine_mean": 0.1}]
    pasted = tomllib.loads(run._pasteable(recommend([*others, row], 3), load_settings()))["model"]
    assert (pasted["prior"], pasted["strength"]) == (prior, strength)
