"""The formula language."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
        ("S[True]", r"S\[1\] to S\[2\]"),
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


seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
TOKENS = "S S1 t pi max where clip log 0 1 2 .5 1e308 0x1 1_0 True None not and or if else in for"
TOKENS += " ( ) ( ) [ ] { } , : + - * / ^ ** // % < <= == != = := . @ ~ \x00 é await yield lambda"


def operations(operands):
    def binary(a, pair, b):
        with np.errstate(all="ignore"):
            return pair[0].format(a[0], b[0]), pair[1](a[1], b[1])

    forms = [("({} + {})", np.add), ("({}-{})", np.subtract), ("({} * {})", np.multiply)]
    forms += [("({} / {})", np.divide), ("({} ^ {})", np.power), ("max({}, {})", np.maximum)]
    return st.builds(binary, operands, st.sampled_from(forms), operands)


@seeded
@given(st.lists(st.sampled_from(TOKENS.split()), max_size=9).map(" ".join) | st.text(max_size=12))
def test_fuzz_any_text_is_refused_or_gives_numbers(text):
    try:
        formula = Formula(text, NAMES)
    except sm.InputError:
        return
    found = np.asarray(formula(VALUES))
    assert (found.dtype, found.shape) in ((float, ()), (float, (2,)))


@seeded
@given(
    st.recursive(
        st.floats(0, 1e6).map(lambda x: (repr(abs(x)), np.float64(abs(x))))
        | st.sampled_from([("S1", np.array([1.0, 4])), ("S[2]", np.array([5.0, 2]))]),
        operations,
        max_leaves=10,
    )
)
def test_fuzz_a_formula_means_what_numpy_means(case):
    np.testing.assert_allclose(Formula(case[0], NAMES)(VALUES), case[1], rtol=1e-9)
