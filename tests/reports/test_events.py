from bci_rt.effector.messages import BASELINE_TAKEN, ORDER
from bci_rt.reports.events import in_words

BEGIN, UNDO = ({"event": ORDER, "op": "baseline", "baseline_on": on} for on in (True, False))
REFUSED = {"event": "the baseline was refused", "level": "warning", "why": "it moved"}
NOTICE = {"event": "the baseline was refused: it moved", "level": "warning"}
TAKEN = {"event": BASELINE_TAKEN, "left_out": ["E3"]}


def test_each_baseline_is_told_once_with_how_it_ended():
    log = [BEGIN, UNDO, BEGIN, REFUSED, NOTICE, BEGIN, REFUSED, NOTICE, UNDO, BEGIN, TAKEN, UNDO]
    events = in_words((0, {"level": "info", "timestamp": "2026-01-01T10:00:00"} | entry) for entry in log)
    assert [event.text for event in events if event.text != "Began a baseline"] == [
        "Cancelled the baseline",
        "The baseline was refused: it moved",
        "The baseline was refused: it moved",
        "Dismissed the refusal",
        "The baseline was taken, without E3, which may have failed",
        "Undid the last baseline",
    ]
