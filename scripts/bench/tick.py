"""The time from a tick's samples to its command."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import cycle, islice

import mne
import numpy as np
import scipy.fft

from bci_rt.arrays import Array
from bci_rt.decoding.pipeline import Pipeline
from bci_rt.features.morlet import wavelet
from bci_rt.features.ticks import Ticker
from bci_rt.learning.learner import Learner
from bci_rt.loop.loop import Loop
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.values import Label
from bci_rt.recordings.recording import numbered
from bci_rt.settings import DEFAULT_BANDS_HZ, IDLE, FeatureSettings, ModelSettings, Settings
from scripts.bench.common import Rows, side_by_side

RATE = 586
TURN = 50  # ticks for which the user rests, and then moves


@cache
def signal(channels: int) -> Array:
    """Forty seconds of noise, some of which all channels share. A quarter of them are louder in every other turn."""
    random = np.random.default_rng(0)
    own = random.normal(size=(40 * RATE, channels))
    own[np.arange(len(own)) // (TURN * RATE // 10) % 2 == 1, ::4] *= 1.3
    return (own + 3 * random.normal(size=(len(own), 1))).astype(np.float32)


def ticks_of(samples: Array) -> Iterator[Array]:
    """Yield each tick's samples, over and over."""
    return cycle(np.split(samples, Ticker(RATE, 100).ends(len(samples)))[:-1])


@cache
def calibrated(channels: int, reference: str, gated: bool) -> Model:
    """Return a model with a profile of full size, so that a tick does all its checks."""
    layout = Layout.of(tuple(numbered(channels)), RATE, FeatureSettings(reference=reference))
    model = Model.untrained(layout, {"hand": 3}, gated)
    pipeline, learner = Pipeline(model, Settings()), Learner(model, ModelSettings(max_factors=3))
    learner.learn_rest()
    labels = Label(IDLE) if gated else Label("hand", (0.0, 0.0, 0.0)), Label("hand", (0.1, 0.05, 0.02))
    for samples in islice(ticks_of(signal(channels)), 1200):
        pipeline.label = labels[pipeline.seq // TURN % 2]
        (tick,) = pipeline.push(samples, np.zeros(len(samples)))
        if tick.observation:
            learner.add(tick.observation)
        if learner.ready:
            learner.update()
    return learner.model


def ticking(pipeline: Pipeline) -> Callable[[], None]:
    pipeline.safety.arm()
    ticks, stamps = ticks_of(signal(len(pipeline.layout.channels))), np.zeros(59)

    def tick() -> None:
        (result,) = pipeline.push(next(ticks), stamps)
        if result.command.status != "active" and pipeline.seq > 20:
            raise RuntimeError(f"the tick did no work: {result.command.reason}")

    return tick


def in_use() -> Callable[[], None]:
    """The dearest tick: every guard, the gate, the phase "use", and learning on."""
    pipeline = Pipeline(calibrated(64, "average", gated=True), Settings())
    pipeline.configure(pipeline.model, adapting=True, in_use=True)
    return ticking(pipeline)


def through_loop() -> Callable[[], object]:
    model = calibrated(64, "average", gated=True)
    loop = Loop(RATE, model.layout.channels, model=model, set=["model.learn_in_use=true"])
    loop.ctl("phase", phase="use")
    loop.ctl("arm")
    ticks = ticks_of(signal(64))
    return lambda: loop.push(next(ticks))


def frozen(dropped: int = 0, channels: int = 64, reference: str = "none") -> Callable[[], None]:
    """A tick of one limb, whose model has no weight on some channels."""
    model = calibrated(channels, reference, gated=False)
    kept = np.random.default_rng(0).permutation(channels) >= dropped
    hand = model.experts["hand"]
    dense = hand.coefficients + np.float32(1e-9)  # the learner has dropped channels of its own
    sparse = replace(hand, coefficients=dense * kept, offsets=hand.offsets * kept)
    pipeline = Pipeline(replace(model, experts={"hand": sparse}), Settings())
    pipeline.configure(pipeline.model, adapting=False)
    return ticking(pipeline)


def transforms() -> dict[str, Callable[[], object]]:
    """The baselines: only the wavelet transform of one epoch."""
    epoch = np.random.default_rng(0).normal(size=(64, RATE)).astype(np.float32)
    wavelets = [wavelet(band, RATE, 5) for band in DEFAULT_BANDS_HZ]
    size = scipy.fft.next_fast_len(RATE + len(wavelets[0]) - 1)
    spectra = np.array([scipy.fft.fft(taps, size) for taps in wavelets], np.complex64)[:, None]

    def with_fft() -> None:
        transform = scipy.fft.ifft(scipy.fft.fft(epoch, size) * spectra, overwrite_x=True)
        np.abs(transform[..., :580]).reshape(15, 64, 10, 58).mean(axis=-1)

    def with_mne() -> None:
        mne.time_frequency.tfr_array_morlet(epoch[None], RATE, np.array(DEFAULT_BANDS_HZ), 5, verbose="error")

    return {"scipy.fft": with_fft, "MNE": with_mne}


def against_baselines() -> Rows:
    baselines = transforms()
    for name, tick in {
        'One tick in the phase "use", learning on': in_use(),
        "The same in Loop.push": through_loop(),
    }.items():
        # By the wall clock, other programs would interrupt the long baselines more often than the short tick.
        took = side_by_side({"ours": tick, **baselines}, rounds=4 * TURN, warm_up=20, clock=time.thread_time)
        ours = took.pop("ours")
        yield f"{name}, cold caches", f"{1000 * ours:.3f} ms"
        for baseline, seconds in took.items():
            yield f"  {baseline}, the transform alone", f"{1000 * seconds:.1f} ms: {seconds / ours:.1f} times as long"

    (warm,) = _back_to_back(lambda: {"ours": in_use()}).values()
    yield "That tick, back to back", f"{1000 * warm:.3f} ms"

    took = _back_to_back(lambda: {f"{dropped / 64:.0%}": frozen(dropped) for dropped in (0, 16, 32, 48)})
    dense = took.pop("0%")
    yield "One tick of a frozen dense model, reference none", f"{1000 * dense:.3f} ms"
    for share, seconds in took.items():
        yield f"  {share} of the channels dropped", f"{1000 * seconds:.3f} ms: saves {1 - seconds / dense:.1%}"


def fewer_electrodes() -> Rows:
    """Such a model as `--electrodes` makes: it has its own common average, and weight on all its channels."""
    took = _back_to_back(lambda: {str(count): frozen(channels=count, reference="average") for count in (64, 32, 16)})
    for count, seconds in took.items():
        yield (
            f"One tick of a frozen model on {count} electrodes",
            f"{1000 * seconds:.3f} ms: {seconds / took['64']:.2f}",
        )


def _back_to_back(jobs: Callable[[], dict[str, Callable[[], None]]]) -> dict[str, float]:
    """Where the buffers happen to lie moves a tick by a few percent, so this takes many fresh pipelines."""
    runs = [side_by_side(jobs(), rounds=400, warm_up=20) for _ in range(20)]
    return {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}
