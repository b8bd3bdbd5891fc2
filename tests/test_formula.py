"""The formula language."""

import numpy as np
import pytest

import sparsemc as sm
from sparsemc._cli.formula import Formula

NAMES = {"t": 0, "S1": 1, "S": 2}
VALUES = {"t": 2, "S1": np.array([[1.0], [4.0]]), "S": np.array([[1.0, 5.0], [3.0, 2.0]])}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("max(S[2] - S[1], 0)", [4, 0]),
        ("-S1^2 + 2*t**-1", [0, -15]),
        ("2^3^2 * S1[1]", [512, 2048]),
        ("(S1 > 2) - (S1 < 2)", [-1, 1]),
        ("0 < S1 <= 1 or not t", [1, 0]),
        ("where(S1 > 2, log(S1 - 3), clip(pi, 0, 3))", [3, 0]),
        ("min(S1,\n 3, S[2]) + mean(1, 2, 6)", [4, 5]),
        ("sqrt(S1 - 2) > 0", [np.nan, 1]),
        ("9^9^9^9 * S1", [np.inf, np.inf]),
    ],
)
def test_values(text, expected):
    np.testing.assert_array_equal(Formula(text, NAMES)(VALUES), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S1^2 + K", "unknown name 'K'.*column 8"),
        ("maxx(S1, 0)", "did you mean 'max'"),
        ("max(S1)", "2 or more arguments"),
        ("max(S1, 0", "never closed"),
        ("S", r"S\[1\] to S\[2\]"),
        ("S[0]", r"S\[1\] to S\[2\]"),
        ("0,2 * S1", "decimal mark"),
        ("S1 # 2", "not allowed"),
        ("1e999", "too large"),
        ("", "characters"),
        ("1+" * 2000 + "1", "characters"),
        ("-" * 1500 + "1", "nested"),
        ("(" * 500 + "1" + ")" * 500, "nested"),
        ("open('f')", "not allowed"),
        ("eval(S1)", "unknown function"),
        *[(text, "only numbers") for text in ("S1.real", "[S1]", "lambda: 1", "1j", "abs(*S1)")],
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(sm.InputError, match=message):
        Formula(text, NAMES)
