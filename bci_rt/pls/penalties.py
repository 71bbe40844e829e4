"""The shrinkage rules of PREW-NPLS (Moly et al. 2023)."""

import math

from bci_rt.jit import kernel

L0, L_HALF, L1 = range(3)
RULES = {"l0": L0, "l0.5": L_HALF, "l1": L1}

# L0.5 zeroes an entry below this times strength ** (2 / 3): there, zero and the cubic's root cost the same.
_HALF_THRESHOLD = 54 ** (1 / 3) / 4


@kernel
def shrink(entry: float, strength: float, rule: int) -> float:
    """Return the w that minimises (entry - w)^2 + penalty(w).

    The penalty is strength * [w != 0] for L0, strength * sqrt|w| for L0.5 and 2 * strength * |w| for L1.
    """
    size = abs(entry)
    if rule == L1:
        return math.copysign(size - strength, entry) if size > strength else 0.0
    if rule == L0:
        return entry if size * size > strength else 0.0
    if size**3 <= _HALF_THRESHOLD**3 * strength**2:
        return 0.0
    # The largest root of x (1 - x)^2 = strength^2 / (16 size^3), in trigonometric form.
    angle = math.acos(strength / 8 * math.sqrt(27 / size**3))
    return entry * 2 / 3 * (1 + math.cos(2 / 3 * (math.pi - angle)))


def threshold_of(strength: float, rule: int) -> float:
    """Return the size up to which a rule zeroes entries."""
    return {L0: math.sqrt(strength), L_HALF: _HALF_THRESHOLD * strength ** (2 / 3), L1: strength}[rule]


def strength_for(threshold: float, rule: int) -> float:
    """Return the strength at which a rule zeroes entries up to `threshold`."""
    return {L0: threshold**2, L_HALF: (threshold / _HALF_THRESHOLD) ** 1.5, L1: threshold}[rule]
