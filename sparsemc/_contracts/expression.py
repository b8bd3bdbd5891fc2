"""Recording a function of a path as an expression, by calling it on symbols in place of prices.

Unlike `tracing`, this allows products, ratios and comparisons, and finds no kinks. It keeps the
function's structure instead. Sums, products, maxima and minima are regrouped in the order of their
dates, as ``((a + b) + c) + d``, so that all that a later date needs of the earlier ones is a few
running results.

Every operation can be applied to ranges, which is interval arithmetic (Moore, "Interval Analysis",
1966). An operation that cannot raises `TypeError`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sparsemc._contracts.tracing import Range

# Past this many operations a function is treated as a black box, which keeps the recursion over
# its expression within Python's stack.
MAX_OPERATIONS = 400

NO_DATE = -1  # that of a constant
_INCREASING = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "tanh": np.tanh}


@dataclass(frozen=True, eq=False)
class Operation:
    """A node of an expression. Equal nodes of one expression are the same object.

    Attributes
    ----------
    name : str
    operands : tuple of Operation
    numbers : tuple of float
        For "affine", the constant and then a weight for each operand. For "power", the exponent.
    date : int
        The last date on whose price it depends.
    """

    name: str
    operands: tuple["Operation", ...]
    numbers: tuple[float, ...]
    date: int

    def enclose(self, known: dict["Operation", Range]) -> Range:
        """A range that holds all its values. `known` has those of the prices, and gains others."""
        if self not in known:
            ranges = [operand.enclose(known) for operand in self.operands]
            known[self] = _enclose(self.name, ranges, self.numbers)
        return known[self]


def _enclose(name: str, ranges: Sequence[Range], numbers: tuple[float, ...]) -> Range:
    if name == "affine":
        return _enclose_affine(ranges, numbers)
    low, high = ranges[0]
    other_low, other_high = ranges[-1]
    match name:
        case "maximum":
            return np.maximum(low, other_low), np.maximum(high, other_high)
        case "minimum":
            return np.minimum(low, other_low), np.minimum(high, other_high)
        case "multiply":
            if np.min(low) >= 0 and np.min(other_low) >= 0:
                return low * other_low, high * other_high
            corners = [a * b for a in (low, high) for b in (other_low, other_high)]
            return reduce(np.minimum, corners), reduce(np.maximum, corners)
        case "absolute":
            return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)
        case "positive":
            return 1.0 * (low > 0), 1.0 * (high > 0)
        case "power":
            return _enclose_power(low, high, numbers[0])
    return _INCREASING[name](low), _INCREASING[name](high)


def _enclose_affine(ranges: Sequence[Range], numbers: tuple[float, ...]) -> Range:
    least = most = numbers[0]
    for weight, (low, high) in zip(numbers[1:], ranges, strict=True):
        least = least + weight * (high if weight < 0 else low)
        most = most + weight * (low if weight < 0 else high)
    return least, most


def _enclose_power(low: Any, high: Any, exponent: float) -> Range:
    """A power is monotone on each side of 0."""
    values = [np.power(point, exponent) for point in (low, np.clip(0.0, low, high), high)]
    return reduce(np.minimum, values), reduce(np.maximum, values)


class Recorder:
    """Makes the operations of one expression, each only once."""

    def __init__(self) -> None:
        self._made: dict[tuple[Any, ...], Operation] = {}

    def price(self, date: int) -> "Symbol":
        return Symbol(self, 0.0, {Operation("price", (), (), date): 1.0})

    def operation(
        self, name: str, operands: Sequence[Operation], numbers: Sequence[float] = ()
    ) -> Operation:
        key = (name, tuple(operands), tuple(numbers))
        if key not in self._made:
            if len(self._made) >= MAX_OPERATIONS:
                raise TypeError("too many operations")
            date = max((operand.date for operand in operands), default=NO_DATE)
            self._made[key] = Operation(*key, date)
        return self._made[key]


class Symbol(NDArrayOperatorsMixin):
    """A `constant` plus weighted `terms`, which NumPy's functions accept in place of a number."""

    def __init__(self, recorder: Recorder, constant: float, terms: dict[Operation, float]) -> None:
        self._recorder = recorder
        self.constant = constant
        self.terms = {term: weight for term, weight in terms.items() if weight}

    def __getitem__(self, index: Any) -> "Symbol":
        if index not in ((..., 0), (..., None)):  # a formula adds and drops an axis of assets
            raise TypeError("a symbol has no entries")
        return self

    def __bool__(self) -> bool:
        raise TypeError("a symbol is neither true nor false")

    def clip(self, min: Any = None, max: Any = None) -> Any:
        clipped: Any = self
        if min is not None:
            clipped = np.maximum(clipped, min)
        return clipped if max is None else np.minimum(clipped, max)

    def __array_function__(self, f: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if f is np.clip and not kwargs:
            return self.like(args[0]).clip(*args[1:])
        if f is not np.where:
            return NotImplemented
        condition, if_true, if_false = map(self.like, args)
        if not condition.terms:
            return if_true if condition.constant else if_false
        holds = condition._truth()
        return holds * if_true + (1 - holds) * if_false

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # A symbol never changes, so ``a += b`` makes a new one.
        if method != "__call__" or options.keys() - {"out"}:
            return NotImplemented
        name = ufunc.__name__
        a = self.like(inputs[0])
        b = self.like(inputs[-1])
        if name == "isnan":  # an expression is used only where it is proved to be finite
            return False
        if not a.terms and not b.terms:
            return self.like(ufunc(*(self.like(value).constant for value in inputs)))
        if name in _INCREASING or name == "absolute":
            return a._applied(name)
        return _RULES[name](a, b) if name in _RULES else NotImplemented

    def like(self, value: Any) -> "Symbol":
        """A symbol, or a number, as a symbol of the same expression."""
        return value if isinstance(value, Symbol) else Symbol(self._recorder, float(value), {})

    def as_operation(self) -> Operation:
        """The sum as one node, built from running totals in the order of the dates.

        The totals are divided by the first weight, so that multiples of one sum share them.
        """
        make = self._recorder.operation
        if not self.terms:
            return make("affine", (), (self.constant,))
        total, *later = sorted(self.terms, key=lambda term: term.date)
        unit = self.terms[total]
        for term in later:
            total = make("affine", (total, term), (0.0, 1.0, self.terms[term] / unit))
        if unit == 1 and not self.constant:
            return total
        return make("affine", (total,), (self.constant, unit))

    def _of(self, operation: Operation) -> "Symbol":
        return Symbol(self._recorder, 0.0, {operation: 1.0})

    def _plus(self, other: "Symbol") -> "Symbol":
        terms = dict(self.terms)
        for term, weight in other.terms.items():
            terms[term] = terms.get(term, 0.0) + weight
        return Symbol(self._recorder, self.constant + other.constant, terms)

    def _scaled(self, factor: float) -> "Symbol":
        terms = {term: factor * weight for term, weight in self.terms.items()}
        return Symbol(self._recorder, factor * self.constant, terms)

    def _times(self, other: "Symbol") -> "Symbol":
        if not other.terms:
            return self._scaled(other.constant)
        if not self.terms:
            return other._scaled(self.constant)
        return self._regrouped("multiply", other)

    def _power(self, exponent: "Symbol") -> "Symbol":
        if exponent.terms:
            raise TypeError("the exponent must be a constant")
        if not self.terms:
            return self.like(self.constant**exponent.constant)
        return self._applied("power", exponent.constant)

    def _applied(self, name: str, *numbers: float) -> "Symbol":
        return self._of(self._recorder.operation(name, [self.as_operation()], numbers))

    def _regrouped(self, name: str, other: "Symbol") -> "Symbol":
        """A product, maximum or minimum, with all its operands in the order of their dates."""
        operands = _operands(name, self.as_operation()) + _operands(name, other.as_operation())
        result, *later = sorted(operands, key=lambda term: (term.date == NO_DATE, term.date))
        for operand in later:
            result = self._recorder.operation(name, (result, operand))
        return self._of(result)

    def _is_positive(self) -> Any:
        """1 where it is above 0, and else 0.

        A test of a maximum or a minimum becomes a test of each operand, so that a barrier needs to
        remember only a flag.
        """
        if not self.terms:
            return self.like(self.constant > 0)
        (term, weight), *others = self.terms.items()
        if others or term.name not in ("maximum", "minimum"):
            return self._applied("positive")
        first, second = (
            (self.constant + weight * self._of(operand))._is_positive() for operand in term.operands
        )
        either_is_enough = (term.name == "maximum") == (weight > 0)
        return first._regrouped("maximum" if either_is_enough else "minimum", second)

    def _truth(self) -> Any:
        return (
            self._applied("absolute")._is_positive()
            if self.terms
            else self.like(self.constant != 0)
        )


def _operands(name: str, operation: Operation) -> list[Operation]:
    """Those of a nest of operations of this name."""
    if operation.name != name:
        return [operation]
    return [inner for operand in operation.operands for inner in _operands(name, operand)]


# NumPy's functions of one or two symbols, by name. With one argument, b is a.
_RULES: dict[str, Any] = {
    "add": lambda a, b: a._plus(b),
    "subtract": lambda a, b: a._plus(-b),
    "negative": lambda a, b: a._scaled(-1),
    "positive": lambda a, b: a,
    "multiply": lambda a, b: a._times(b),
    "divide": lambda a, b: a._times(b**-1.0),
    "power": lambda a, b: a._power(b),
    "square": lambda a, b: a**2,
    "maximum": lambda a, b: a._regrouped("maximum", b),
    "minimum": lambda a, b: a._regrouped("minimum", b),
    "fmax": np.maximum,
    "fmin": np.minimum,
    "fabs": lambda a, b: abs(a),
    "greater": lambda a, b: (a - b)._is_positive(),
    "less": lambda a, b: b > a,
    "greater_equal": lambda a, b: 1 - (b > a),
    "less_equal": lambda a, b: 1 - (a > b),
    "not_equal": lambda a, b: (a - b)._truth(),
    "equal": lambda a, b: 1 - (a != b),
    "logical_not": lambda a, b: 1 - a._truth(),
    "logical_and": lambda a, b: np.minimum(a._truth(), b._truth()),
    "logical_or": lambda a, b: np.maximum(a._truth(), b._truth()),
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "invert": lambda a, b: np.logical_not(a),
}
