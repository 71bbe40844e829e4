import csv
import json
import re
import tomllib

import numpy as np
import pytest
from scipy.stats import wilcoxon

from bci_rt.study import run, sweep
from bci_rt.study.outcome import Outcome, compare
from tests.signals import QUICK, write_npz

SET = [f"--set={assignment}" for assignment in QUICK]
SMALL = [
    "--target=move",
    "--penalty=l1",
    "--strength=0.1,0.3",
    "--no-baselines",
    "--no-electrode-curve",
    *SET,
    "--json",
]


@pytest.fixture
def files(tmp_path):
    return [write_npz(tmp_path / name, 20) for name in ("<b>day1.npz", "day2.npz", "day3.npz")]


def test_the_default_grid_is_the_papers():
    choices = sweep.grid(list(sweep.PAPER_GRIDS), ["channel"], None)
    assert len(choices) == 78 - 2  # strength 0 stands once
    assert {choice.strength for choice in choices if choice.penalty == "l0"} == {
        round(0.002 * n, 3) for n in range(1, 26)
    }


def test_each_model_of_a_study_is_the_one_that_replay_learns(files, tmp_path, cli):
    arguments = [
        "--target=move",
        "--strength=0.02,0.3",
        "--mode=channel,band",
        "--jobs=1",
        "--out",
        tmp_path / "s",
        *SET,
    ]
    summary = cli("study", *files, *arguments, "--json").json
    rows = {row["name"]: row for row in summary["models"]}
    assert len(rows) == 1 + 12 + 1 + 5 + 2
    recommended = [f"model.{key}={value}" for key, value in tomllib.loads(summary["settings"])["model"].items()]
    for name, overrides in {
        "L0.5 0.3 by band": ["model.penalty=l0.5", "model.strength=0.3", "model.penalised=band", "model.prior=none"],
        "L1 automatic": ["model.prior=none"],
        "Default": [],
        "RNPLS": ["model.method=rnpls"],
        summary["recommended"]: recommended,
    }.items():
        alone = cli(
            "replay", *files, "--target=move", f"--train={2 / 3}", *SET, *(f"--set={o}" for o in overrides), "--json"
        ).json
        assert (rows[name]["cosine_mean"], rows[name]["factors"]) == (
            pytest.approx(alone["cosine"]["mean"], abs=1e-4),
            alone["factors"],
        )
    assert min(row["cosine_mean"] for row in rows.values() if not row["strength"]) > 0.85

    page = (tmp_path / "s" / "report.html").read_text()
    assert page.count("<img") == 7
    assert "&lt;b&gt;day1" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert json.loads((tmp_path / "s" / "results.json").read_text())["models"] == summary["models"]
    with (tmp_path / "s" / "results.csv").open() as file:
        assert [float(row["rmse"]) for row in csv.DictReader(file)] == [row["rmse"] for row in rows.values()]


def test_an_interrupted_study_resumes_to_the_same_result_and_another_is_refused(files, tmp_path, cli, monkeypatch):
    arguments = ["study", *files, *SMALL, "--jobs=1", "--out"]
    whole, calls, fit = cli(*arguments, tmp_path / "a").json["models"], [], sweep.Sweep.partial_fit

    def interrupted(self, x, y):
        calls.append(len(x))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return fit(self, x, y)

    monkeypatch.setattr(sweep.Sweep, "partial_fit", interrupted)
    cli(*arguments, tmp_path / "b", code=130)
    monkeypatch.setattr(run, "extract_epochs", None)
    assert cli(*arguments, tmp_path / "b").json["models"] == whole
    assert len(calls) == 8 + 1
    assert "other parts" in cli(*arguments, tmp_path / "b", "--train=0.4", code=2).err
    assert "not a study" in cli(*arguments, tmp_path, code=2).err


def test_processes_and_a_dask_cluster_give_the_same_result(files, tmp_path, cli):
    distributed = pytest.importorskip("distributed")

    def scores(name, *more):
        return [row["rmse"] for row in cli("study", files[1], *SMALL, "--out", tmp_path / name, *more).json["models"]]

    expected = scores("a", "--jobs=1")
    assert scores("b", "--jobs=2") == pytest.approx(expected)
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(processes=False, **options) as cluster:
        assert scores("c", "--dask", cluster.scheduler_address) == pytest.approx(expected)
        assert cluster.workers[0].state.executed_count > 3


def test_the_wilcoxon_pairs_are_stretches():
    random = np.random.default_rng(0)
    angles = random.uniform(0, [[1.5], [1.2], [1.5]], (3, 200))
    outcomes = [Outcome({}, np.c_[np.cos(each), np.sin(each)], None) for each in angles]
    rows, means = compare(outcomes, np.tile([2.0, 0], (200, 1)), 10), np.cos(angles).reshape(3, 10, 20).mean(axis=2)
    assert rows[1]["p"] == pytest.approx(wilcoxon(means[1], means[0]).pvalue)
    assert [row["p_bonferroni"] for row in rows] == [None, 2 * rows[1]["p"], min(1, 2 * rows[2]["p"])]
