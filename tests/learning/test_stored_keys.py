"""New files name their entries as the released files do, so that no rename in the code can change a format."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

from bci_rt import REWNPLS, RNPLS
from bci_rt.learning.checkpoint import save_checkpoint
from bci_rt.learning.learner import Learner
from bci_rt.model.values import Label
from bci_rt.settings import load_settings
from tests.signals import armed, play, teach, tuned, untrained

RELEASED = Path(__file__).parents[1] / "released"


def entries(file):
    with zipfile.ZipFile(file) as archive:
        return archive.namelist()


@pytest.mark.parametrize(("commit", "prior", "guarded"), [("58b7ba0", "none", False), ("60e5184", "auto", True)])
def test_a_gated_model_and_its_checkpoint_have_the_released_entries(commit, prior, guarded, tmp_path):
    settings = load_settings(RELEASED / commit / "small.toml", ["task.idle=true", f"model.prior={prior}"])
    blank = untrained(settings)
    ticks = [tick for tick in play(armed(blank, settings), *tuned(8)) if tick.observation]
    for tick in ticks[30:40]:
        tick.observation.label = Label("idle")
    learner = Learner(blank, settings.model, guarded, first_methods=True)
    model = teach(learner, ticks)
    save_checkpoint(tmp_path / "checkpoint.npz", learner)
    assert entries(io.BytesIO(model.to_bytes())) == entries(RELEASED / commit / "model.npz")
    assert entries(tmp_path / "checkpoint.npz") == entries(RELEASED / commit / "checkpoint.npz")


@pytest.mark.parametrize(("estimator", "own"), [(REWNPLS, ["triangle"]), (RNPLS, ["rows", "y_rows"])])
def test_the_forms_of_moments_that_no_released_file_holds_keep_their_keys(estimator, own):
    random = np.random.default_rng(0)
    state = estimator(2).fit(random.normal(size=(20, 2, 3)), random.normal(size=20)).get_state()
    found = [key.removeprefix("moments.") for key in state if key.startswith("moments.")]
    assert found == ["count", "x_mean", "x_squares", "y_mean", "y_squares", "xy", *own]
