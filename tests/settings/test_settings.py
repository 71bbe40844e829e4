import re

import pytest

from bci_rt.cli.options import settings_from
from bci_rt.errors import BadInput
from bci_rt.settings import FeatureSettings, Settings, dump_settings, load_settings
from tests.lab import ROOT


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("model.strenght=0.1", "Did you mean model.strength"),
        ("modle.penalty=l1", "Did you mean model.penalty"),
        ("features.max_factors=3", "Did you mean model.max_factors"),
        ("model.penalty=l2", "'l1', 'l0', 'l0.5' or 'none'"),
        ("model.strength=7", "less than or equal to 1"),
        ("model.forgetting=nan", "model.forgetting"),
        ("model.forgetting", "section.key=value"),
        ("task.limbs={idle=2}", "another name"),
        ("safety.max_speed={hnad=1}", "Did you mean hand"),
        ("effector.control=tcp://127.0.0.1:0", "tcp://127.0.0.1:5550"),
        ("effector.commands=5550", "tcp://127.0.0.1:5550"),
    ],
)
def test_a_wrong_setting_is_named_with_its_remedy(assignment, message):
    with pytest.raises(BadInput, match=message):
        load_settings(None, [assignment])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_file_as_windows_saves_it_reads_the_same(tmp_path, encoding):
    text = '\r\n[ Source ]\r\n NAME = "Zürich"\r\n\r\n[model]\r\n" Penalty " = "L0"\r\nmax_factors = 5\r\n'
    (tmp_path / "lab.toml").write_bytes(text.encode(encoding))
    settings = load_settings(tmp_path / "lab.toml", ["model.max_factors=7"], ["model.penalty=none"])
    assert (settings.source.name, settings.model.penalty, settings.model.max_factors) == ("Zürich", "l0", 7)


@pytest.mark.parametrize(("name", "code_page"), [("Мозг", "cp1251"), ("Łódź", "cp1250"), ("Zürich", "cp1252")])
def test_a_guessed_code_page_gets_a_notice_which_saving_as_utf8_ends(tmp_path, capsys, name, code_page):
    path, text = tmp_path / "lab.toml", f'# {name}\n[source]\nname = "{name}"\n'
    path.write_text(text, code_page)
    guess = settings_from([path], None).source.name
    assert re.search(f'lab.toml.*Windows-1252.*name = "{guess}".*UTF-8', capsys.readouterr().err)
    for encoding in ("utf-8", "utf-16"):
        path.write_text(text, encoding)
        assert (settings_from([path], None).source.name, capsys.readouterr().err) == (name, "")


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_settings_load_and_round_trip(path, tmp_path):
    (tmp_path / "again.toml").write_text(dump_settings(load_settings(path)))
    assert load_settings(tmp_path / "again.toml") == load_settings(path)


def test_the_default_file_and_the_manual_match_the_code():
    assert load_settings(ROOT / "config" / "default.toml") == Settings()
    keys = {f"{name}.{key}" for name, section in Settings() if name != "version" for key, _ in section}
    assert set(re.findall(r"^\| `(\w+\.\w+)`", (ROOT / "docs" / "settings.md").read_text(), re.M)) == keys


def test_defaults_follow_the_signal_and_the_users_bands_do_not():
    resolved = FeatureSettings().resolved(160, 2)
    assert (resolved.bands_hz[-1], resolved.reference) == (70, "none")
    with pytest.raises(BadInput, match="up to 72 Hz"):
        FeatureSettings(bands_hz=(10, 80)).resolved(160, 2)
