"""The operators, functions and constants that a formula may use. Nothing else is accepted.

A *test*, such as ``S > 100``, gives 1 or 0. It gives NaN if an operand is NaN, so that an undefined
value is reported later and does not silently become "false".
"""

import ast
import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from sparsemc._base.arrays import Function


class FormulaFunction(NamedTuple):
    """A function, and the numbers of arguments that it takes."""

    evaluate: Function
    least_arguments: int = 1
    most_arguments: float = 1


def _test(predicate: Function) -> Function:
    """Make a NumPy predicate into a test."""

    def test(*operands: Any) -> Any:
        undefined = reduce(np.logical_or, map(np.isnan, operands))
        return np.where(undefined, np.nan, predicate(*operands))

    return test


def _folded(operation: Function) -> Function:
    """Extend an operation on two operands to any number of them, from the left."""
    return lambda *operands: reduce(operation, operands)


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    chosen = np.where(condition != 0, if_true, if_false)
    return np.where(np.isnan(condition), np.nan, chosen)


def _mean(*operands: Any) -> Any:
    return sum(operands) / len(operands)


def chained(tests: list[Function]) -> Function:
    """The test ``a < b < c``, which holds if each comparison of neighbours does."""

    def all_hold(*operands: Any) -> Any:
        return math.prod(test(operands[i], operands[i + 1]) for i, test in enumerate(tests))

    return all_hold


OPERATORS: dict[type[ast.AST], Function] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: _test(np.less),
    ast.LtE: _test(np.less_equal),
    ast.Gt: _test(np.greater),
    ast.GtE: _test(np.greater_equal),
    ast.Eq: _test(np.equal),
    ast.NotEq: _test(np.not_equal),
    ast.Not: _test(np.logical_not),
    ast.And: _folded(_test(np.logical_and)),
    ast.Or: _folded(_test(np.logical_or)),
}

FUNCTIONS = {
    "abs": FormulaFunction(np.abs),
    "sqrt": FormulaFunction(np.sqrt),
    "exp": FormulaFunction(np.exp),
    "log": FormulaFunction(np.log),
    "sin": FormulaFunction(np.sin),
    "cos": FormulaFunction(np.cos),
    "tanh": FormulaFunction(np.tanh),
    "sign": FormulaFunction(np.sign),
    "normcdf": FormulaFunction(ndtr),
    "clip": FormulaFunction(np.clip, 3, 3),
    "where": FormulaFunction(_where, 3, 3),
    "max": FormulaFunction(_folded(np.maximum), 2, math.inf),
    "min": FormulaFunction(_folded(np.minimum), 2, math.inf),
    "mean": FormulaFunction(_mean, 1, math.inf),
}

CONSTANTS = {"pi": math.pi}
