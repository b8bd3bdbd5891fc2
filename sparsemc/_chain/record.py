"""What is known of how a chain was built, without its model; and that as arrays, for a file."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError
from sparsemc._base.npz import Arrays, take
from sparsemc._chain.bounds import FORMS, ErrorBound, ErrorBounds, error_bounds
from sparsemc._chain.step import SCHEMES, Origin
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.finite import MeasureNoise, QuantizedGaussian, Rademacher
from sparsemc._laws.noise.gaussian import TruncatedGaussian

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Record:
    """Empty for a chain of the user's own."""

    scheme: str | None = None
    noises: tuple[Noise, ...] = ()
    unmatched: Floats | None = None
    shrunk: Floats | None = None
    excess_variance: float | None = None
    bounds: ErrorBounds | None = None


def record_of(origin: Origin) -> Record:
    unmatched = None
    if origin.scheme == "matched":
        unmatched = np.array([step.unmatched for step in origin.steps])
    shrunk = np.array([step.shrunk for step in origin.steps], float)
    return Record(origin.scheme, tuple(origin.noises), unmatched, shrunk, origin.excess_variance)


def with_bounds(record: Record, origin: Origin) -> Record:
    """The error bounds need the model, so they are worked out while it is still there."""
    try:
        return replace(record, bounds=error_bounds(origin))
    except Exception as error:  # they call the user's functions off the grids
        log.warning("the chain is saved without its error bounds, which failed: %s", error)
        return record


def record_arrays(record: Record) -> Arrays:
    arrays: Arrays = {}
    if record.scheme is not None:
        arrays["scheme"] = np.array(record.scheme)
    if record.unmatched is not None:
        arrays["unmatched"] = record.unmatched
    if record.shrunk is not None:
        arrays["shrunk"] = record.shrunk
    if record.excess_variance is not None:
        arrays["excess_variance"] = np.array(record.excess_variance, float)
    if record.noises:
        kinds, numbers = zip(*map(_noise_entry, record.noises), strict=True)
        arrays |= {"noise_kinds": np.array(kinds), "noise_numbers": np.array(numbers, float)}
    for k, noise in enumerate(record.noises):
        if isinstance(noise, MeasureNoise):
            law = noise.measure(noise.dimension)
            arrays |= {f"noise_points_{k}": law.points, f"noise_weights_{k}": law.weights}
    if (bounds := record.bounds) is not None:
        arrays |= {"lipschitz": bounds.lipschitz, "constants": np.array(bounds.constants)}
        for form in FORMS:
            if (bound := getattr(bounds, form)) is not None:
                arrays[f"bound_{form}"] = np.stack([bound.start, bound.noise, bound.grid])
                arrays[f"martingale_{form}"] = np.array(bound._martingale)
    return arrays


def take_record(arrays: Arrays, steps: int, version: int) -> Record:
    """The reverse of `record_arrays`. It removes the arrays that it uses."""
    if "scheme" not in arrays:
        return Record()
    scheme = _word(arrays, "scheme", SCHEMES)
    unmatched = _sizes(arrays, "unmatched", (steps,)) if scheme == "matched" else None
    kinds = take(arrays, "noise_kinds", "U", (steps,)).tolist()
    numbers = take(arrays, "noise_numbers", "f", (steps,)).tolist()
    noises = tuple(_noise(arrays, k, kinds[k], numbers[k]) for k in range(steps))
    # The releases that wrote version 1 shrank no row, and did not measure the excess variance.
    shrunk = frozen(np.zeros(steps)) if version == 1 else _sizes(arrays, "shrunk", (steps,))
    excess_variance = None
    if version > 1 and "excess_variance" in arrays:
        excess_variance = float(_sizes(arrays, "excess_variance", ()))
    return Record(scheme, noises, unmatched, shrunk, excess_variance, _bounds(arrays, steps))


def _noise_entry(noise: Noise) -> tuple[str, float]:
    if isinstance(noise, TruncatedGaussian):
        return noise.region, noise.radius
    if isinstance(noise, QuantizedGaussian):
        return "product" if noise.product else "quantized", noise.size
    if isinstance(noise, Rademacher | MeasureNoise):
        return "rademacher" if isinstance(noise, Rademacher) else "measure", 0
    raise InputError(f"the format has no place for the noise {noise!r:.80}")


def _noise(arrays: Arrays, k: int, kind: str, number: float) -> Noise:
    if kind in ("ball", "box"):
        return TruncatedGaussian(number, region=kind)
    if kind in ("quantized", "product") and number.is_integer():
        return QuantizedGaussian(int(number), product=kind == "product")
    if kind == "rademacher":
        return Rademacher()
    if kind != "measure":
        raise InputError(f"the noise of step {k} is unknown: {kind!r:.40}, {number}")
    points = take(arrays, f"noise_points_{k}", "f", (None, None))
    return MeasureNoise(Measure(points, take(arrays, f"noise_weights_{k}", "f", (len(points),))))


def _bounds(arrays: Arrays, steps: int) -> ErrorBounds | None:
    if "constants" not in arrays:
        return None
    constants = _word(arrays, "constants", ("exact", "given", "sampled"))
    forms = {}
    for form in FORMS:
        if f"bound_{form}" in arrays:
            start, noise, grid = _sizes(arrays, f"bound_{form}", (3, steps + 1))
            martingale = bool(take(arrays, f"martingale_{form}", "b", ()))
            forms[form] = ErrorBound(start, noise, grid, martingale)
    if not {"theorem", "kernel"} & set(forms):
        raise InputError("its error bounds are missing")
    return ErrorBounds(_sizes(arrays, "lipschitz", (steps,)), constants, **forms)


def _word(arrays: Arrays, name: str, options: tuple[str, ...]) -> str:
    return checks.choice(str(take(arrays, name, "U", ())), name, options)


def _sizes(arrays: Arrays, name: str, shape: tuple[int, ...]) -> Floats:
    array = take(arrays, name, "f", shape)
    if (array < 0).any():
        raise InputError(f"{name} has a negative entry")
    return frozen(array)
