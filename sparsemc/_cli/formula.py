"""Formulas such as ``max(S2 - S1, 0)``.

Python's parser reads the text into a tree. Each node of it must be on a short list, and becomes a
NumPy operation. Nothing is compiled or executed as code.
"""

import ast
import difflib
import math
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NoReturn, TypeAlias

import numpy as np
from scipy.special import ndtr

from sparsemc._base.arrays import Function
from sparsemc._base.errors import InputError

MAX_LENGTH = 2000
MAX_DEPTH = 100

_Term: TypeAlias = Callable[[Mapping[str, Any]], Any]


def _test(compare: Function) -> Function:
    """A test gives 1 or 0, and NaN if it meets one: an undefined value must not turn into a 0."""
    return lambda *values: np.where(
        reduce(np.logical_or, map(np.isnan, values)), np.nan, compare(*values)
    )


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _folded(operation: Function) -> Function:
    return lambda *values: reduce(operation, values)


_OPERATORS: dict[type[ast.AST], Function] = {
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
# The function, and its least and greatest number of arguments.
_FUNCTIONS: dict[str, tuple[Function, int, float]] = {
    "abs": (np.abs, 1, 1),
    "sqrt": (np.sqrt, 1, 1),
    "exp": (np.exp, 1, 1),
    "log": (np.log, 1, 1),
    "sin": (np.sin, 1, 1),
    "cos": (np.cos, 1, 1),
    "tanh": (np.tanh, 1, 1),
    "sign": (np.sign, 1, 1),
    "normcdf": (ndtr, 1, 1),
    "clip": (np.clip, 3, 3),
    "where": (_where, 3, 3),
    "max": (_folded(np.maximum), 2, math.inf),
    "min": (_folded(np.minimum), 2, math.inf),
    "mean": (lambda *values: sum(values) / len(values), 1, math.inf),
}
_CONSTANTS = {"pi": math.pi}


class Formula:
    """A checked formula, to be called with a mapping from its names to arrays.

    `names` gives each variable its number of assets, which index its last axis as ``S[1]``,
    ``S[2]``, ...; 0 means a plain number.
    """

    def __init__(self, text: str, names: Mapping[str, int]) -> None:
        self._text, self._names = " ".join(text.split()), names
        if not 0 < len(self._text) <= MAX_LENGTH:
            raise InputError(f"a formula must have from 1 to {MAX_LENGTH} characters")
        for column, character in enumerate(self._text):
            if not " " <= character <= "~" or character in "#'\"\\":
                self._fail(f"the character {character!r} is not allowed", column)
        self._source = self._text.replace("^", "**")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._source, mode="eval")
        except SyntaxError as error:
            cause = error.msg.split(". ")[0].split(";")[0]
            self._fail(cause, self._column((error.offset or len(self._source) + 1) - 1))
        except (RecursionError, MemoryError):
            self._fail(f"it is nested more than {MAX_DEPTH} deep", 0)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = self._spelling(node.id)
        self._term = self._build(tree.body, 0)
        self.used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & set(names)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._term(values)

    def _spelling(self, name: str) -> str:
        """Functions and prices may be in either case. K and T may not: they are not k and t."""
        if name.lower() in _FUNCTIONS or name.lower() in _CONSTANTS:
            return name.lower()
        return name.upper() if name[0] in "sx" and name.upper() in self._names else name

    def _column(self, offset: int) -> int:
        """From a place in the source, where each ^ is two characters, to one in the text."""
        places = [i for i, c in enumerate(self._text) for _ in range(1 + (c == "^"))]
        return places[offset] if offset < len(places) else len(self._text) - 1

    def _fail(self, cause: str, column: int) -> NoReturn:
        start = max(column - 60, 0)
        shown = ("..." if start else "") + self._text[start : column + 60]
        raise InputError(f"{cause}, at column {column + 1} of {shown!r}") from None

    def _refuse(self, cause: str, node: ast.expr) -> NoReturn:
        self._fail(cause, self._column(node.col_offset))

    def _build(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_DEPTH:
            self._refuse(f"it is nested more than {MAX_DEPTH} deep", node)

        def apply(function: Function, *operands: ast.expr) -> _Term:
            terms = [self._build(operand, depth + 1) for operand in operands]
            return lambda values: function(*(term(values) for term in terms))

        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if not abs(number) < 1e308:
                    self._refuse("the number is too large", node)
                return lambda _: np.float64(number)
            case ast.Name(id=name):
                return self._variable(name, None, node)
            case ast.Subscript(value=ast.Name(id=name), slice=index):
                return self._variable(name, index, node)
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], node.operand)
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], node.left, node.right)
            case ast.BoolOp(op=op):
                return apply(_OPERATORS[type(op)], *node.values)
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                tests = [_OPERATORS[type(op)] for op in ops]
                return apply(
                    lambda *v: math.prod(test(v[i], v[i + 1]) for i, test in enumerate(tests)),
                    node.left,
                    *node.comparators,
                )
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return apply(self._function(name, node), *node.args)
            case ast.Tuple():
                self._refuse("a comma belongs between arguments; the decimal mark is a point", node)
        self._refuse(
            "only numbers, variables, + - * / ^, comparisons, and, or, not and the functions "
            f"{', '.join(_FUNCTIONS)} are allowed",
            node,
        )

    def _function(self, name: str, node: ast.Call) -> Function:
        if name not in _FUNCTIONS:
            self._refuse(f"unknown function {name!r} ({suggestion(name, list(_FUNCTIONS))})", node)
        function, least, most = _FUNCTIONS[name]
        if not least <= len(node.args) <= most:
            wanted = f"{least}{' or more' if most > least else ''} argument{'s' * (most > 1)}"
            self._refuse(f"{name} takes {wanted}, not {len(node.args)}", node)
        return function

    def _variable(self, name: str, index: ast.expr | None, node: ast.expr) -> _Term:
        if name in _CONSTANTS and index is None:
            return lambda _: np.float64(_CONSTANTS[name])
        if name not in self._names:
            self._refuse(f"unknown name {name!r} (here there are {', '.join(self._names)})", node)
        assets = self._names[name]
        match index:
            case None if assets <= 1:
                return lambda values: values[name][..., 0] if assets else np.float64(values[name])
            case ast.Constant(value=int() as asset) if asset is not True and 1 <= asset <= assets:
                return lambda values: values[name][..., asset - 1]
        choices = f"{name}[1] to {name}[{assets}], one an asset" if assets > 1 else name
        self._refuse(f"write {choices}", node)


def suggestion(word: str, options: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), options, n=1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(options)}"
