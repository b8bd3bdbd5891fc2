"""Checks of what a user passes, made once, at the public boundary.

Each takes a value and the `name` by which a message should call it. It returns the value in the
form that the package works with, or raises an `InputError` that names the cause and the remedy.
Arrays come back as float64 copies, so that a later change to the user's array can do no harm.
"""

import inspect
import math
import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsemc._base.arrays import EPS, Floats, Function, show
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory

LARGEST = 1e150  # so that squares stay finite
_MOST_DIGITS = 100  # of a whole number, so that it and its square can be turned into floats
_TOO_LONG = 10**_MOST_DIGITS
_FLOAT_BYTES = 8.0
# These rough allowances are for the work arrays of a step, for each entry of theta at each state,
# and for each entry of a square matrix of the assets or of the noises.
_BYTES_PER_COEFFICIENT = 3 * _FLOAT_BYTES
_BYTES_PER_MATRIX_ENTRY = 5 * _FLOAT_BYTES
# Both are in units in the last place, for a sum of probabilities. The first allows for the few
# operations that made each of them. The second keeps a long float32 vector from missing 1 visibly.
_SPARE_ULPS = 8
_MOST_COARSE_ULPS = 16
# NumPy's messages contain these words when a function written for one number is given an array.
_NOT_VECTORISED = ("truth value of an array", "can be converted to Python scalars")


def real_array(value: Any, name: str) -> Floats:
    """Return a copy in float64, which may still hold NaN or infinities."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill or remove them")
    if isinstance(value, np.ndarray):  # a view, or a mapped file, can be larger than the memory
        require_memory(_FLOAT_BYTES * value.size, f"a copy of {name}", "use fewer points")
    try:
        array = np.asarray(value)
        if _holds_numbers(array):
            return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        pass
    except MemoryError:
        raise InputError(f"there is not enough memory for {name}; use fewer points") from None
    raise InputError(f"{name} must be a real number or a rectangular array of them: {value!r:.80}")


def _holds_numbers(array: NDArray[Any]) -> bool:
    if array.dtype.kind == "O":  # fractions or decimals, for instance
        return all(isinstance(entry, numbers.Number) for entry in array.flat)
    return array.dtype.kind in "biuf"  # booleans, integers or floats


def finite_array(value: Any, name: str) -> Floats:
    array = real_array(value, name)
    if not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        place = f"{name}{list(index)}" if index else name
        raise InputError(f"{place} is {array[index]}; it must be finite")
    return array


def number(value: Any, name: str) -> float:
    array = finite_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)


def positive(value: Any, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}")
    return result


def moderate(array: Floats, name: str) -> Floats:
    """Refuse values so large that their squares would overflow."""
    size = np.abs(array).max(initial=0)
    if size > LARGEST:
        raise InputError(
            f"{name} reaches {size:g}, and the limit is {LARGEST:g}; use a larger unit"
        )
    return array


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, not {value!r:.80}")
    return bool(value)


def integer(value: Any, name: str, least: int | None = 1) -> int:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number (an int), not {value!r:.80}")
    if abs(int(value)) >= _TOO_LONG:
        raise InputError(f"{name} has more than {_MOST_DIGITS} digits; use a smaller number")
    if least is not None and int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    return int(value)


def choice(value: Any, name: str, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def function(value: Any, name: str) -> Function:
    if not callable(value):
        raise InputError(f"{name} must be a vectorised function, not {value!r:.80}")
    checked: Function = value
    return checked


def arguments(f: Function, count: int, meaning: str) -> None:
    """Refuse a function that plainly cannot be called with `count` arguments."""
    code = f.__code__ if inspect.isfunction(f) else None
    if code and code.co_argcount == count and not code.co_kwonlyargcount:
        return  # the usual case, without the cost of a signature
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):  # a built-in that does not tell
        return
    try:
        signature.bind(*[0] * count)
    except TypeError:
        noun = "arguments" if count > 1 else "argument"
        raise InputError(
            f"the function must take {count} {noun} ({meaning}), and its "
            f"arguments are ({', '.join(signature.parameters)})"
        ) from None


def path(value: Any, name: str = "path") -> Path:
    if isinstance(value, str | bytes | os.PathLike):
        text = os.fsdecode(value)
        if text and "\0" not in text:
            return Path(text)
    raise InputError(f"{name} must be the name of a file, not {value!r:.80}")


def _is_data_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and np.ndim(value) == 2


def sequence(value: Any, name: str) -> list[Any]:
    if _is_data_frame(value):  # its items would be its column names
        raise InputError(f"{name} must be a list, not a data frame; list its columns or its rows")
    try:
        return list(value)
    except TypeError:
        raise InputError(f"{name} must be a list, not {value!r:.80}") from None


def points(value: Any, name: str) -> Floats:
    """Require at least one finite point, in the shape ``(N,)`` or ``(N, d)``."""
    array = finite_array(value, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(
            f"{name} must have shape (N,) or (N, d) with at least one point, not {array.shape}"
        )
    return array


def stored_dtype(value: Any) -> Any:
    """Return the dtype to which an array was rounded. For a data frame, that is its coarsest."""
    if _is_data_frame(value):
        kinds = [np.asarray(column).dtype for _, column in value.items()]
        floats = [kind for kind in kinds if kind.kind == "f"]
        return min(floats, key=lambda kind: kind.itemsize, default=np.dtype(float))
    return np.asarray(value).dtype


def sum_rounding(dtype: Any, terms: int) -> float:
    """Return how far from 1 rounding alone can take a sum of probabilities stored as `dtype`."""
    if np.dtype(dtype).kind == "f" and np.finfo(dtype).eps > EPS:
        return float(np.finfo(dtype).eps) * min(2 + terms / 2, _MOST_COARSE_ULPS)
    return EPS * (_SPARE_ULPS + terms)


def probabilities(value: Any, size: int, name: str) -> Floats:
    """Require `size` weights that sum to 1 up to their own rounding, and divide that out."""
    weights = finite_array(value, name)
    if weights.shape != (size,):
        raise InputError(f"{name} must have shape ({size},), one a point, not {weights.shape}")
    if weights.min() < 0:
        worst = int(weights.argmin())
        raise InputError(f"{name}[{worst}] is {weights[worst]:g}; weights cannot be negative")
    total = float(weights.sum())
    if abs(total - 1) > sum_rounding(stored_dtype(value), size):
        raise InputError(
            f"{name} sum to {total!r}, not 1; divide them by their sum if that is what you mean"
        )
    return weights / total


def call(f: Function, arguments: Sequence[Floats], name: str) -> Floats:
    """Call a user's function on arrays of points, and return its result as an array.

    It gets copies, so one that works in place can harm nothing. A single number must be the same
    at single points too: ``np.max(x, 0)`` also returns one, and is a slip for ``np.maximum``.
    """

    def values_at(rows: slice) -> Floats:
        try:
            with np.errstate(all="ignore"):
                result = f(*(points[rows].copy("K") for points in arguments))
        except (TypeError, ValueError) as error:
            _explain_slip(error, name)
            raise
        return real_array(result, f"{name}'s result")

    values = values_at(slice(None))
    if values.ndim == 0 and len(arguments[0]) > 1 and np.isfinite(values):
        at_first = values_at(slice(1))
        at_last = values_at(slice(-1, None))
        if (at_first != values).any() or (at_last != values).any():
            raise InputError(
                f"{name} returns one number for many points, yet is not constant; it must return "
                "one number a point (np.maximum(x, 0), for instance, and not np.max)"
            )
    return values


def _explain_slip(error: Exception, name: str) -> None:
    """Two common slips get our own error. Any other error of a user's function stays theirs."""
    if isinstance(error, InputError):
        return
    if any(words in str(error) for words in _NOT_VECTORISED):
        raise InputError(
            f"{name} is given whole arrays, and fails on them ({error!s:.120}); use np.maximum, "
            "np.where and np.sqrt in place of max, if and math.sqrt"
        ) from error
    # If the traceback ends in our own frame, the call failed before the function was entered.
    entered = error.__traceback__ is not None and error.__traceback__.tb_next is not None
    if isinstance(error, TypeError) and not entered:
        raise InputError(f"{name} does not take the arguments that it is given: {error}") from error


def apply(f: Function, arguments: Sequence[Floats], shape: tuple[int, ...], name: str) -> Floats:
    """Call a user's function on points laid out in `shape`, which it sees as one flat list."""
    count = math.prod(shape)
    flat = [points.reshape(count, *points.shape[len(shape) :]) for points in arguments]
    values = call(f, flat, name)
    if values.shape not in ((count,), ()):
        raise InputError(
            f"{name} returned shape {values.shape} for input of shape {flat[0].shape}; "
            f"it must return one number a point, shape ({count},), or a constant"
        )
    return values.reshape(shape) if values.ndim else np.full(shape, values)


def evaluate(f: Function, arguments: Sequence[Floats], shape: tuple[int, ...], name: str) -> Floats:
    """Do as `apply` does, and require every value to be finite."""
    values = apply(f, arguments, shape, name)
    if not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0])
        place = ", ".join(show(argument[index]) for argument in arguments)
        raise InputError(f"{name} is {values[index]} at {place}; it must be finite at every point")
    return values


def coefficients(value: Any, states: Floats, name: str) -> Floats:
    """Check the values of a volatility at `states`, and return them in the shape ``(N, d, q)``."""
    count = len(states)
    array = _as_matrices(real_array(value, name), states, name)
    d, q = array.shape[-2:]
    size = _BYTES_PER_COEFFICIENT * count * d * q + _BYTES_PER_MATRIX_ENTRY * (d * d + q * q)
    require_memory(size, f"{name}, of shape {(count, d, q)},", "use fewer assets, noises or points")
    array = np.broadcast_to(array, (count, d, q)).copy()
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0])
        raise InputError(
            f"{name} is {array[index]} at the state {show(states[index[0]])}; it must be finite "
            "wherever the noise can reach, so extend it there (with max(x, 0), say)"
        )
    return array


def _as_matrices(array: Floats, states: Floats, name: str) -> Floats:
    """Check the shape of a volatility. Return one ``(d, q)`` matrix, or one for each state."""
    count = len(states)
    if states.ndim == 1:
        if array.shape not in ((), (1,), (count,)):
            raise InputError(
                f"{name} has shape {array.shape}; for scalar points it must have shape "
                f"({count},), one number a point, or be a constant"
            )
        return array.reshape(-1, 1, 1)
    d = states.shape[1]
    if array.ndim == 0 and d == 1:
        return array.reshape(1, 1)
    if array.shape[:-1] not in ((d,), (1, d), (count, d)) or array.size == 0:
        raise InputError(
            f"{name} has shape {array.shape}; in dimension {d} it must have shape "
            f"({count}, {d}, q), one matrix a point, or be a constant ({d}, q) matrix. "
            f"For volatilities v of shape (N, {d}), use v[:, :, None] * np.eye({d})"
        )
    return array
