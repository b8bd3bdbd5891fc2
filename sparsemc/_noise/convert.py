"""From what a user passes as a noise to a `Noise`."""

from typing import Any

from sparsemc._base.errors import InputError
from sparsemc._noise.base import Noise


def as_noise(noise: Any) -> Noise:
    if isinstance(noise, Noise):
        return noise
    raise InputError(f"noise must be a noise, such as TruncatedGaussian(6), not {noise!r:.80}")
