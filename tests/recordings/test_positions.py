from bci_rt.model.layout import Layout
from bci_rt.recordings.positions import electrode_names, electrode_positions
from bci_rt.settings import FeatureSettings


def test_a_map_tells_the_streams_apart():
    streams = ("left",) * 40 + ("right",) * 24
    labels = tuple(f"{stream}/ch{n}" for stream, count in (("left", 40), ("right", 24)) for n in range(count))
    layout = Layout.of(labels, 586, FeatureSettings(), streams=streams)
    assert [name.replace("\n", "/") for name in electrode_names(layout)] == list(labels)
    places = electrode_positions(layout).places
    assert len({tuple(place) for place in places}) == 64
    assert places[:40, 0].max() + 1 < places[40:, 0].min()
