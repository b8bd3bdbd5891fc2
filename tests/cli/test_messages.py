"""The pieces from which messages and answers are made."""

import json

import numpy as np
import pytest

import sparsemc as sm
from sparsemc._cli.answers import format_number, json_numbers
from sparsemc._cli.messages import located, suggestion


def test_places_nest_and_leave_other_errors_alone():
    with pytest.raises(sm.InputError, match=r"^model: sigma: bad$"):  # noqa: SIM117
        with located("model"), located("sigma"):
            raise sm.InputError("bad")
    with pytest.raises(KeyError), located("model"):
        raise KeyError("a fault of ours")


def test_a_suggestion_is_the_nearest_word_or_all_of_them():
    assert suggestion("Horizn", ["steps", "horizon"]) == "did you mean 'horizon'?"
    assert suggestion("x", ["steps", "horizon"]) == "expected one of steps, horizon"


def test_numbers_that_json_lacks_become_null():
    numbers = json_numbers(np.array([[1.5, np.inf], [np.nan, 0]]))
    assert json.dumps(numbers, allow_nan=False) == "[[1.5, null], [null, 0.0]]"
    assert [format_number(number) for number in numbers[0]] == ["1.5", "infinite"]
