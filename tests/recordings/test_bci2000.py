import numpy as np
import pytest

from bci_rt import read_recording
from bci_rt.errors import BadInput


def write(folder, gains, rate="500Hz"):
    """Every channel stores 110, with an offset of 10."""
    width = len(gains.split())
    lines = [
        f"BCI2000V= 1.1 HeaderLen= 1000 SourceCh= {width} StatevectorLen= 1 DataFormat= int16",
        "[ State Vector Definition ]",
        "Running 1 0 0 0",
        "[ Parameter Definition ]",
        f"Source floatlist SourceChGain= {width} {gains} % % %",
        f"Source floatlist SourceChOffset= {width} {'10 ' * width}% % %",
        f"Source int SamplingRate= {rate} % % %" if rate else "",
    ]
    sample = np.full(width, 110, "<i2").tobytes() + b"\1"
    (folder / "r.dat").write_bytes("\r\n".join(lines).encode().ljust(1000) + 5 * sample)
    return folder / "r.dat"


@pytest.mark.parametrize(
    ("gains", "values", "units"),
    [
        ("0.1 2 010 1m", [10, 200, 1000, 0.1], ["µV"] * 4),
        ("1muV 1uV 1%C2%B5V 1%B5V 1µV 1e-3mV 1e-6V 1000nV 1e6pV 1e-12MV", [100] * 10, ["µV"] * 10),
        ("1/4muV 2^-2muV (1+1)*2muV -1%20muV", [25, 25, 400, -100], ["µV"] * 4),
        ("0.1muV 0.01N 1m/s^2 2deg 1mm 1%25", [10, 1, 100, 200, 100, 100], ["µV", "N", "m/s^2", "deg", "mm", "%"]),
        ("1mV 2", [1e5, 200], ["µV", ""]),
        ("auto auto", [110, 110], ["", ""]),
        ("1/0 9^9^9", [110, 110], ["", ""]),
    ],
)
def test_gains(tmp_path, gains, values, units):
    recording = read_recording(write(tmp_path, gains))
    np.testing.assert_allclose(recording.signal[0], values)
    assert [channel.unit for channel in recording.details] == units
    assert bool(recording.notes) == ("" in units)


def test_a_force_is_not_an_input(tmp_path):
    assert [channel.neural for channel in read_recording(write(tmp_path, "1muV 1N")).details] == [True, False]


@pytest.mark.parametrize("rate", ["1200", "1200Hz", "1.2kHz", "1200%20Hz", "1.2e3hz", "2400/2Hz", "0.0012MHz"])
def test_rates(tmp_path, rate):
    assert read_recording(write(tmp_path, "1", rate)).rate == pytest.approx(1200)


@pytest.mark.parametrize("rate", [None, "auto", "0", "%", "2ms"])
def test_the_users_rate_stands_in_for_a_missing_one(tmp_path, rate):
    path = write(tmp_path, "1", rate)
    with pytest.raises(BadInput, match="with --rate"):
        read_recording(path)
    assert read_recording(path, rate=250).rate == 250
