"""From half a minute of rest to a band scale, unless the signal was bad or the user moved."""

import math

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import listing
from bci_rt.model.model import Model
from bci_rt.model.profile import Profile

_FEWEST_CHUNKS = 18  # of about 28 seconds
# Limits on the log of an amplitude ratio, in any one band:
_ALL_CHANNELS = math.log(2.5)  # for the median channel
_ONE_CHANNEL, _SPREADS = math.log(2), 4.5  # against the median; or this many deviations of all channels, if more
_FAILED_CHANNEL = math.log(1.15)  # in place of the first, for a channel that the guards had found to have failed
_ONE_CHANNEL_AT_MOST = math.log(3)
_MOST_BAD = 0.25  # of the channels
_UNSTEADY, _UNSTEADY_TIMES_NOISE = 0.25, 2.0  # an effort's deviation over 2 s must pass both to show a movement
_STEADY_EFFORT, _STEADY_DEVIATIONS = 0.5, 4.0  # and so must its mean
_FEWEST_OTHERS = 6  # channels


class Refused(Exception):
    """The message says why, and what to do."""


def scale_from_rest(
    chunks: list[Array], scale_before: Array | None, failed: Array, model: Model
) -> tuple[Array, list[str]]:
    """Return the scale, and the channels that seem to have failed. These are not scaled, so the guards still see them.

    Each chunk is the mean frame of one second, with 0 for the channels that were bad in it.
    """
    if model.rest is None:
        raise Refused("the model in use has learned no rest")
    if len(chunks) < _FEWEST_CHUNKS:
        raise Refused("the signal was bad for too much of the time. Mend that, and take it again")
    frames, usual = np.array(chunks), model.rest.frame
    counts = (frames > 0).sum(axis=0)
    compared = (counts > 0).any(axis=0) & usual.all(axis=0)
    measured = compared & (counts >= _FEWEST_CHUNKS).all(axis=0)
    if not measured.any():
        raise Refused("no channel was good for long enough. Mend that, and take it again")
    ratio = np.where(measured, frames.sum(axis=0) / np.maximum(counts, 1), 1) / np.where(measured, usual, 1)
    bad = compared & ~measured
    for group in model.layout.groups.values():
        if len(own := group.start + np.flatnonzero(measured[group])):
            bad[own] = _outliers(np.log(ratio[:, own]) / model.layout.exponent, failed[own], model)
    names = [model.layout.channels[index] for index in np.flatnonzero(bad)]
    if len(names) > _MOST_BAD * compared.sum():
        raise Refused(f"too many channels are bad ({listing(names)}). Mend or exclude them, and take it again")
    good = measured & ~bad
    scale = np.where(good, 1 / ratio, 1).astype(np.float32)
    change = ratio * (1 if scale_before is None else scale_before) - 1
    deviations = np.where(frames > 0, frames * scale - usual, 0)
    if _shows_effort(deviations[..., good], change[:, good], good, model):
        raise Refused("the user seems to have moved. Ask for rest, and take it again")
    return scale, names


def _outliers(log_ratios: Array, failed: Array, model: Model) -> Array:
    """Return which channels of a stream have changed far more than the others."""
    common = np.median(log_ratios, axis=1, keepdims=True)
    if abs(common).max() > _ALL_CHANNELS:
        band = int(abs(common).argmax())
        raise Refused(
            f"most channels have {math.exp(common[band, 0]):.2g} times their usual amplitude at "
            f"{model.layout.bands[band]:g} Hz. Check the ground and the amplifier, or calibrate again"
        )
    own = abs(log_ratios - common)
    spread = 1.48 * np.median(own, axis=1, keepdims=True)
    least = np.where(failed, _FAILED_CHANNEL, _ONE_CHANNEL)
    return (own > np.clip(_SPREADS * spread, least, _ONE_CHANNEL_AT_MOST)).any(axis=0)


def _shows_effort(deviations: Array, change: Array, good: Array, model: Model) -> bool:
    """`deviations` (seconds, bands, channels) are from the mean. `change` is the mean's, as a share of the usual."""
    if not (model.gate and model.rest and model.profile):
        return False
    rest, step = model.rest, model.layout.step
    unexplained = _unexplained(change, good, model.profile)
    all_weights = np.einsum("ls,stbc->lbc", rest.unmixing, model.gate.readout.coefficients[..., good])
    for weights, noise in zip(all_weights, rest.rest_noise, strict=True):
        efforts = np.einsum("sbc,bc->s", deviations, weights)
        unsteadiness = ((efforts[1:] + efforts[:-1]) / 2).std()
        if unsteadiness > max(_UNSTEADY, _UNSTEADY_TIMES_NOISE * math.sqrt(noise * step / 2)):
            return True
        if _is_steady_effort(weights * rest.frame[:, good], change, unexplained):
            return True
    return False


def _unexplained(change: Array, good: Array, profile: Profile) -> Array:
    """Return the part of a change that is none of the patterns which the calibration saw."""
    noise = profile.noise[:-1, good]
    patterns = (profile.patterns[:, :-1, good] / noise).reshape(len(profile.patterns), noise.size)
    shares = np.linalg.solve(patterns @ patterns.T + np.eye(len(patterns)), patterns @ (change / noise).ravel())
    return change - noise * (shares @ patterns).reshape(noise.shape)


def _is_steady_effort(weights: Array, change: Array, unexplained: Array) -> bool:
    """Another day changes any electrodes, but an effort changes just those that the gate relies on.

    So the half with the least weight shows how much effort the day alone could seem to add.
    """
    others = np.argsort(abs(weights).sum(axis=0))[: weights.shape[1] // 2]
    if len(others) < _FEWEST_OTHERS:
        return False
    by_chance = math.sqrt(((weights.T @ unexplained[:, others]) ** 2).mean(axis=1).sum())
    return bool((weights * change).sum() > max(_STEADY_EFFORT, _STEADY_DEVIATIONS * by_chance))
