"""Converting what a user passes as a noise to a `Noise`."""

from typing import TypeAlias

from sparsemc._base.errors import InputError
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.finite import MeasureNoise

# What a user may pass as a noise. A Measure must be centred.
NoiseLike: TypeAlias = Noise | Measure


def as_noise(noise: object) -> Noise:
    if isinstance(noise, Noise):
        return noise
    if isinstance(noise, Measure):
        return MeasureNoise(noise)
    raise InputError(
        "noise must be TruncatedGaussian(radius), QuantizedGaussian(size), Rademacher() or a "
        f"centred Measure, not {noise!r:.80}"
    )
