"""The time from a tick's samples to its command."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import mne
import numpy as np
import scipy.fft

from bci_rt.arrays import Array
from bci_rt.decoding.first_pipeline import FirstPipeline
from bci_rt.decoding.pipeline import Pipeline
from bci_rt.features.morlet import wavelet
from bci_rt.learning.learner import Learner
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.readout import Fit, Readout
from bci_rt.model.values import Label
from bci_rt.recordings.recording import numbered
from bci_rt.settings import DEFAULT_BANDS_HZ, FeatureSettings, ModelSettings, Settings
from scripts.bench.common import FULL, Rows, side_by_side

RATE = 586


@cache
def signal() -> Array:
    """Twenty seconds of noise, some of which all channels share."""
    random = np.random.default_rng(0)
    return (random.normal(size=(20 * RATE, 64)) + 3 * random.normal(size=(20 * RATE, 1))).astype(np.float32)


@cache
def profiled(reference: str, channels: int) -> Model:
    """Return a model with a profile of full size, so that a tick does all its checks."""
    layout = Layout.of(tuple(numbered(channels)), RATE, FeatureSettings(reference=reference))
    model = Model.untrained(layout, {"hand": 3}, False)
    pipeline, learner = Pipeline(model, Settings()), Learner(model, ModelSettings(max_factors=1))
    pipeline.label = Label("hand", (1e3, 0.0, 0.0))
    for tick in pipeline.push(np.tile(signal()[:, :channels], (4, 1)), np.zeros(80 * RATE)):
        if tick.observation:
            learner.add(tick.observation)
    return learner.update()


def ticking(
    reference: str, dropped: int, adapting: bool, kind: type[Pipeline] = Pipeline, channels: int = 64
) -> Callable[[], None]:
    random = np.random.default_rng(0)
    shape = (*FULL[:2], channels)
    coefficients = random.normal(size=(3, *shape)).astype(np.float32)
    coefficients[..., random.permutation(channels)[:dropped]] = 0
    fit = Fit(factors=1, strength=0)
    readout = Readout(coefficients, np.zeros((3, channels)), np.zeros(3), np.ones(shape[1:]), fit)
    model = replace(profiled(reference, channels), experts={"hand": readout})
    pipeline = kind(model, Settings())
    pipeline.configure(model, adapting)
    pipeline.safety.arm()
    samples, stamps = np.ascontiguousarray(signal()[:, :channels]), np.zeros(59)

    def tick() -> None:
        start = pipeline.ticker.end_of(pipeline.seq) % len(samples)
        (result,) = pipeline.push(samples[start : start + pipeline.ticker.missing], stamps)
        if pipeline.seq > 20 and result.command.status != "active":
            raise RuntimeError(f"the tick did no work: {result.command.reason}")

    return tick


def against_baselines() -> Rows:
    epoch = np.random.default_rng(0).normal(size=(64, RATE)).astype(np.float32)
    wavelets = [wavelet(band, RATE, 5) for band in DEFAULT_BANDS_HZ]
    size = scipy.fft.next_fast_len(RATE + len(wavelets[0]) - 1)
    spectra = np.array([scipy.fft.fft(taps, size) for taps in wavelets], np.complex64)[:, None]

    def with_fft() -> None:
        transform = scipy.fft.ifft(scipy.fft.fft(epoch, size) * spectra, overwrite_x=True)
        np.abs(transform[..., :580]).reshape(15, 64, 10, 58).mean(axis=-1)

    def with_mne() -> None:
        mne.time_frequency.tfr_array_morlet(epoch[None], RATE, np.array(DEFAULT_BANDS_HZ), 5, verbose="error")

    jobs = {"ours": ticking("average", 0, adapting=True), "scipy.fft": with_fft, "MNE": with_mne}
    took = side_by_side(jobs, rounds=100, warm_up=20)
    yield "One tick, samples to command", f"{1000 * took['ours']:.3f} ms"
    for name in ("scipy.fft", "MNE"):
        yield (
            f"  {name}, the transform alone",
            f"{1000 * took[name]:.1f} ms: {took[name] / took['ours']:.1f} times as long",
        )
    pair = {kind.__name__: ticking("average", 0, True, kind) for kind in (Pipeline, FirstPipeline)}
    guarded, bare = side_by_side(pair, rounds=3000, warm_up=20).values()
    yield (
        "  back to back",
        f"{1000 * guarded:.3f} ms: {guarded / bare:.2f} times {1000 * bare:.3f} ms with no conditioning",
    )
    # Where the buffers happen to lie moves a tick by a few percent, so this takes many fresh pipelines.
    fresh = ({str(n): ticking("none", n, adapting=False) for n in (0, 16, 32, 48)} for _ in range(30))
    runs = [side_by_side(jobs, rounds=400, warm_up=20) for jobs in fresh]
    took = {dropped: float(np.mean([run[dropped] for run in runs])) for dropped in runs[0]}
    dense = took.pop("0")
    yield "One tick of a frozen dense model, reference none", f"{1000 * dense:.3f} ms"
    for dropped, seconds in took.items():
        yield (
            f"  {int(dropped) / 64:.0%} of the channels dropped",
            f"{1000 * seconds:.3f} ms: saves {1 - seconds / dense:.1%}",
        )


def fewer_electrodes() -> Rows:
    """Such a model as `--electrodes` makes: it has its own common average, and weight on all its channels."""
    fresh = ({str(n): ticking("average", 0, adapting=False, channels=n) for n in (64, 32, 16)} for _ in range(30))
    runs = [side_by_side(jobs, rounds=200, warm_up=20) for jobs in fresh]
    took = {count: float(np.mean([run[count] for run in runs])) for count in runs[0]}
    for count, seconds in took.items():
        yield (
            f"One tick of a frozen model on {count} electrodes",
            f"{1000 * seconds:.3f} ms: {seconds / took['64']:.2f}",
        )
