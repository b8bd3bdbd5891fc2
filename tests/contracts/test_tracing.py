"""Tracing a function on symbols."""

import numpy as np
import pytest

from sparsemc._contracts.tracing import trace


def test_a_trace_encloses_its_function():
    def f(a, b):
        return np.clip(a - 2 * b, -1, 1) - np.abs(np.minimum(a, b / 2) + 0.3)

    rng = np.random.default_rng(0)
    low = rng.normal(size=(2, 5000))
    least, most = trace(f, 2).enclose([(x, x + 0.5) for x in low])
    values = f(*(low + 0.5 * rng.random(low.shape)))
    assert ((least <= values) & (values <= most)).all()


def test_the_pieces_and_the_kink_of_a_spread():
    spread = trace(lambda a, b: np.maximum(b - a - 5, 0), 2)
    assert spread.pieces.tolist() == [[-5, -1, 1], [0, 0, 0]]
    assert spread.kinks.tolist() == [[-5, -1, 1]]


def test_an_absolute_value_is_never_negative():
    assert trace(abs, 1).enclose([(-1.0, 2.0)]) == (0, 2)


@pytest.mark.parametrize("f", [np.multiply, np.greater, np.divide, max, lambda a, b: np.exp(a)])
def test_other_functions_are_black_boxes(f):
    assert trace(f, 2) is None
