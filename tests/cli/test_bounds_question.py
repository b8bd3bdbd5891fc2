"""The solver and the warning of a "bounds" question."""

import json

import pytest
from click.testing import CliRunner

from sparsemc._cli.main import main

QUESTION = """
title = "A straddle"
[[question]]
ask = "bounds"
laws = [{ points = [93, 97, 103, 107] }, { points = [84, 92, 100, 108, 116] }]
payoff = "abs(S2 - S1)"
"""


@pytest.fixture
def run(tmp_path):
    def invoke(text, *flags):
        (path := tmp_path / "model.toml").write_text(text)
        return CliRunner().invoke(main, ["run", str(path), *flags], catch_exceptions=False)

    return invoke


def test_highs_agrees_with_the_default(run):
    default, alone = (
        json.loads(run(QUESTION + key, "--json").stdout)["answers"][0]
        for key in ("", 'solver = "highs"')
    )
    assert default["warning"] is alone["warning"] is None
    for side in "lower", "upper":
        assert alone[side]["value"] == pytest.approx(default[side]["value"], abs=1e-9)


def test_the_first_line_says_that_a_bound_is_loose(run):
    first_line = run(QUESTION + "time_limit = 1e-9").stdout.splitlines()[0]
    assert first_line.startswith("Warning for question[1]: the lower bound")
    assert "over 5% of its size" in first_line
