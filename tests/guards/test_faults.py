"""An ordinary day's faults in the signal, judged by where the limb goes. The user is simulated, at 16 channels."""

from collections import Counter
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from bci_rt import Model, read_recording
from bci_rt.decoding.first_pipeline import FirstPipeline
from bci_rt.decoding.scores import cosines
from bci_rt.model.layout import Layout
from bci_rt.model.values import Label
from bci_rt.settings import SimulationSettings, load_settings
from bci_rt.simulation.brain import Brain
from bci_rt.simulation.faults import Faults
from bci_rt.simulation.planted import plant
from tests.signals import core_for

RATE, TICK, LIMIT = 500, 50, 0.01
SETTINGS = load_settings(
    None,
    ["simulation.channels=16", f"simulation.rate={RATE}", "simulation.artefacts_per_minute=0", "safety.max_speed=0.1"],
)
NAMES = [f"ch{number}" for number in range(1, 17)]


def wishes(seconds):
    """Reaching, with 4 s of rest in every 20."""
    times = np.arange(10 * seconds) / 10
    return 0.1 * np.sin(2 * np.pi * np.outer(times, [0.13, 0.19, 0.29])) * (times % 20 < 16)[:, None]


@cache
def recorded(then=(), seconds=0):
    """Return 90 s to calibrate on, perhaps some `seconds` of one wish, and 60 s more: the samples and the wishes."""
    brain, parts = Brain(SETTINGS), []
    wanted = np.vstack([wishes(90), np.tile(then or [0, 0, 0], (10 * seconds, 1)), wishes(60)])
    for wish in wanted:
        brain.observe(Label("hand", tuple(wish.tolist())) if wish.any() else Label("idle"))
        parts.append(brain.samples(TICK))
    return np.vstack(parts), wanted


def run(model, samples, wanted=None, excluded=(), settings=SETTINGS, tick=TICK, kind=None):
    """Learn if there are `wanted` labels. Another `kind` of pipeline is run frozen."""
    core, commands, named = core_for(model, settings, wanted is not None, excluded), [], Counter()
    pipeline = kind(model, settings) if kind else core.decoding.pipeline
    if kind:
        pipeline.configure(model, False, excluded)
        pipeline.safety.arm()
    for number, piece in enumerate(np.split(samples, len(samples) // tick)):
        if wanted is not None:
            pipeline.label = Label("hand", tuple(wanted[number].tolist()))
        (result,) = pipeline.push(piece, np.zeros(tick))
        commands.append(result.command)
        named.update(pipeline.preprocessor.channel_status.left_out().keys())
        core.learn(result.observations)
    return SimpleNamespace(
        active=np.array([command.status == "active" for command in commands]),
        deltas=np.array([command.delta["hand"] for command in commands]),
        last=commands[-1],
        named=named,
        pipeline=pipeline,
    )


def calibrate(samples, wanted, excluded=(), names=NAMES, rate=RATE):
    model = Model.untrained(Layout.of(tuple(names), rate, SETTINGS.features), {"hand": 3}, False)
    learned = run(model, samples, wanted, excluded, tick=rate // 10)
    learned.model = Model.from_bytes(learned.pipeline.model.to_bytes())
    return learned


def cosine(result, wanted, start=0):
    used = result.active & (np.arange(len(wanted)) >= start)
    return cosines(result.deltas[used], wanted[used]).mean()


def pull(result, clean):
    """The largest mean difference over 5 s, in speed limits. A hold is no difference."""
    difference = (result.deltas - clean.deltas) * (result.active & clean.active)[:, None]
    return np.linalg.norm(sliding_window_view(difference, 50, axis=0).mean(axis=-1), axis=1).max() / LIMIT


def spoilt(samples, ranking=tuple(range(16)), rate=RATE, **faults):
    spoil = Faults(SimulationSettings(**faults), rate, np.array(ranking))
    return np.vstack([spoil(piece) for piece in np.array_split(samples, len(samples) // rate)])


@pytest.fixture(scope="module")
def day():
    samples, wanted = recorded()
    model = calibrate(samples[: 900 * TICK], wanted[:900]).model
    day = SimpleNamespace(model=model, samples=samples[900 * TICK :], wanted=wanted[900:])
    day.clean, day.ranking = run(model, day.samples), np.argsort(-model.experts["hand"].influence()[-1])
    day.cosine = cosine(day.clean, day.wanted)
    assert day.cosine > 0.7
    assert day.clean.active[14:].all()
    return day


@pytest.mark.parametrize(
    "faults", [{"gain_spread": 0.2}, {"gain_spread": 0.2, "seed": 1}, {"gain": 0.8}, {"gain": 0.6}]
)
def test_another_days_gains_decode_as_well(day, faults):
    result = run(day.model, spoilt(day.samples, **faults))
    assert result.active[200:].all()
    assert cosine(result, day.wanted) > day.cosine - 0.05


@pytest.mark.parametrize("failure", ["floor", "noisy", "hum", "stimulation"])
@pytest.mark.parametrize("count", [1, 8, 10])
def test_failing_electrodes_pull_the_limb_nowhere(day, failure, count):
    result = run(
        day.model, spoilt(day.samples, day.ranking, failure=failure, failing_electrodes=count, faults_seconds=25)
    )
    assert pull(result, day.clean) <= 0.25
    assert result.last.status == "hold"


@pytest.mark.parametrize("failure", ["floor", "noisy", "spikes"])
def test_a_bad_channel_that_the_model_hardly_needs_is_named_and_left_out(day, failure):
    faults = {"failure": failure, "failing_electrodes": 1, "faults_seconds": 10}
    result = run(day.model, spoilt(day.samples, day.ranking[::-1], **faults))
    assert result.active[14:].mean() > 0.98
    assert result.named.most_common(1)[0][0] == NAMES[day.ranking[-1]]
    assert cosine(result, day.wanted) > day.cosine - 0.03


def test_a_channel_comes_back_within_two_seconds_of_its_fault(day):
    samples = day.samples.copy()
    samples[100 * TICK : 200 * TICK, day.ranking[0]] = 0
    result = run(day.model, samples)
    assert not result.active[100:200].any()
    assert result.active[220:].all()


def test_a_halved_gain_in_mid_session_is_followed(day):
    result = run(day.model, spoilt(day.samples, gain=0.5, faults_seconds=20))
    assert pull(result, day.clean) <= 0.25
    assert result.active[400:].all()


def test_a_channel_that_is_noisy_from_the_first_sample_is_judged_against_the_others(day):
    samples, wanted = recorded()
    samples = spoilt(samples, day.ranking[::-1], failure="noisy", failing_electrodes=1, gain=1)
    samples[:, day.ranking[-1]] *= 2
    learned = calibrate(samples[: 900 * TICK], wanted[:900])
    assert learned.named[NAMES[day.ranking[-1]]] == 900
    assert cosine(run(learned.model, samples[900 * TICK :]), day.wanted) > day.cosine - 0.03


def test_a_channel_that_the_model_never_saw_stays_out_of_the_reference(day):
    (samples, wanted), spare = recorded(), [NAMES[day.ranking[-1]]]
    model = calibrate(samples[: 900 * TICK], wanted[:900], excluded=spare).model
    np.testing.assert_allclose(
        run(model, day.samples).deltas, run(model, day.samples, excluded=spare).deltas, atol=1e-4
    )


def test_excluding_an_electrode_that_the_model_needs_holds_and_says_why(day):
    result = run(day.model, day.samples, excluded=[NAMES[day.ranking[0]]])
    assert not result.active.any()
    assert f"excluded: {NAMES[day.ranking[0]]}" in result.last.reason


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_lost_packets_are_bridged_and_counted(day, share):
    samples = spoilt(day.samples, packet_loss=share)
    result = run(day.model, samples)
    assert result.active[14:].all()
    assert cosine(result, day.wanted) > day.cosine - 0.03
    assert result.pipeline.preprocessor.conditioner.lost_share == np.isnan(samples[:, 0]).mean() > 0


def test_a_bridged_gap_does_not_repeat_a_spike(day):
    samples = day.samples.copy()
    samples[100 * TICK + 30, day.ranking[-1]] += 3000
    samples[101 * TICK + 25 : 101 * TICK + 35] = np.nan
    assert np.abs(run(day.model, samples).deltas - day.clean.deltas).max() < 0.5 * LIMIT


def test_an_implant_that_sends_no_numbers_is_named_and_is_no_packet_loss(day):
    samples = day.samples.copy()
    samples[100 * TICK :, :6] = np.nan
    result = run(day.model, samples)
    assert "not a number: ch1, ch2" in result.last.reason
    assert result.pipeline.preprocessor.conditioner.lost_share < 0.01


def test_beyond_a_fifth_lost_it_holds(day):
    result = run(day.model, spoilt(day.samples, packet_loss=0.35))
    assert not result.active[50:].any()
    assert "lost" in result.last.reason or "gap" in result.last.reason


@pytest.mark.parametrize(("wish", "seconds"), [((0.0, 0.0, 0.0), 300), ((0.1, 0.0, 0.0), 60)])
@pytest.mark.parametrize("gain_spread", [0, 0.2])
def test_a_long_rest_or_push_is_not_taken_for_drift(day, wish, seconds, gain_spread):
    samples, wanted = (each[len(each) * 90 // (150 + seconds) :] for each in recorded(wish, seconds))
    result, end = run(day.model, spoilt(samples, gain_spread=gain_spread)), 10 * seconds
    assert result.active[200:].all()
    untracked = run(day.model, samples, kind=FirstPipeline)
    assert np.linalg.norm((result.deltas - untracked.deltas)[end - 150 : end + 50].mean(axis=0)) < 0.15 * LIMIT
    assert cosine(result, wanted, start=end) > day.cosine - 0.05


def test_an_output_beyond_all_that_was_taught_holds(day):
    expert = day.model.experts["hand"]
    result = run(replace(day.model, experts={"hand": replace(expert, mean=expert.mean + 0.5)}), day.samples)
    assert not result.active[20:].any()
    assert "beyond all that the calibration saw" in result.last.reason


def test_a_lasting_hold_becomes_a_stop_that_the_signals_return_does_not_lift(day):
    samples = day.samples.copy()
    samples[100 * TICK : 200 * TICK] = 0
    settings = load_settings(None, ["safety.stop_after_seconds=5"])
    assert run(day.model, samples).last.status == "active"
    last = run(day.model, samples, settings=settings).last
    assert last.status == "stopped"
    assert last.reason.startswith("held for over 5 s: bad signal (flat")


def test_a_model_with_no_profile_follows_gains_holds_on_a_bad_channel_and_says_what_it_lacks(day):
    old = replace(day.model, profile=None)
    changed = run(old, spoilt(day.samples, gain_spread=0.2))
    assert cosine(changed, day.wanted, start=200) > day.cosine - 0.1
    assert pull(run(old, spoilt(day.samples, day.ranking, failing_electrodes=1, faults_seconds=25)), day.clean) <= 0.25
    assert "no profile" in old.notices()[0]


def test_a_model_that_never_saw_rest_says_so(day):
    samples, wanted = recorded()
    assert not day.model.notices()
    assert "never saw rest" in calibrate(samples[: 150 * TICK], wanted[:150]).model.notices()[0]


def test_on_real_ecog_gains_are_followed_and_an_excluded_electrode_is_stood_in_for(public_data):
    signal, movement, _ = plant(read_recording(public_data / "neurotycho").read(0, 180_000), 1000, 0.25, 20)
    names, wanted = list(map(str, range(64))), 0.1 * movement[99::100]
    model = calibrate(signal[:120_000], wanted[:1200], names=names, rate=1000).model
    test, top = signal[120_000:], names[model.experts["hand"].influence()[-1].argmax()]
    clean = cosine(run(model, test, tick=100), wanted[1200:])
    changed = run(model, spoilt(test, range(64), 1000, gain_spread=0.2), tick=100)
    assert cosine(changed, wanted[1200:]) > clean - 0.05 > 0.7
    assert cosine(run(model, test, excluded=[top], tick=100), wanted[1200:]) > clean - 0.1
    ranking = np.argsort(-model.experts["hand"].influence()[-1])
    fading = spoilt(test, ranking, 1000, failure="fading", failing_electrodes=3, faults_seconds=20)
    assert pull(run(model, fading, tick=100), run(model, test, tick=100)) <= 0.25
