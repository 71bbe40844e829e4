from pathlib import Path

from tests.signals import QUICK

SMALL = [*QUICK, "simulation.channels=16", "simulation.tuning=0.5", "simulation.realism=0"]


def test_a_turned_tuning_costs_the_hits_and_an_earlier_plot_is_kept(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bci_rt.simulation.days.USE_SECONDS", 20)
    Path("days.png").write_text("earlier")
    changes = [f"--set={each}" for each in (*SMALL, "simulation.turn_degrees=180")]
    result = cli("demo", "--days=1", "--minutes=1.5", *changes, "--json").json
    for first, second in result["arms"].values():
        assert first["hits"] > second["hits"]
    assert [days[1]["baseline"] for days in result["arms"].values()] == ["none", "taken", "taken"]
    assert Path(result["plot"]).read_bytes().startswith(b"\x89PNG")
    assert Path("days.png").read_text() == "earlier"
    assert "would be overwritten" in cli("demo", "--days=1", "--plot=days.png", code=2).err
    assert "task.idle=true" in cli("demo", "--days=1", "--set=task.idle=false", code=2).err
