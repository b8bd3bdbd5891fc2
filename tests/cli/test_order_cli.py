"""Convex order from the command line: two files of points, and two models of a model file."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import sparsemc as sm
from sparsemc._cli.formula import Formula
from sparsemc._cli.main import main

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
TREES = """
[chain]
scheme = "tree"
noise = { type = "rademacher" }

[models.low]
type = "arch"
x0 = [0, 0]
theta = [1, 1]
steps = 2

[models.high]
type = "arch"
x0 = [0, 0]
theta = ["2 + abs(X[2])", 1]
steps = 2

[[question]]
ask = "compare"
models = ["low", "high"]

[[question]]
ask = "compare"
models = ["high", "low"]

[[question]]
ask = "order"
model = "high"
dates = [2, 1]
"""


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_the_example_files():
    files = EXAMPLES / "diamond.csv", EXAMPLES / "square.csv"
    assert invoke("order", *files).stdout.startswith("yes: ")
    assert json.loads(invoke("order", *files, "--json").stdout)["coupling"]["defect"] < 1e-12
    done = invoke("order", *files[::-1])
    assert (done.exit_code, done.stdout[:4]) == (0, "no: ")
    assert "is worth 0.25 more" in done.stdout


def test_the_printed_witness_separates(tmp_path):
    corners = np.array([[2, 0], [-1, 2], [-1, -2]])
    a, b = sm.Measure(-corners / 2), sm.Measure([*corners, [0, 0]], [0.3, 0.3, 0.3, 0.1])
    (tmp_path / "a.csv").write_text("x,y,n\n-1,0,5\n0.5,-1,5\n0.5,1,5\n")
    (tmp_path / "b.csv").write_text("x,y,n\n2,0,3\n-1,2,3\n-1,-2,3\n0,0,1\n")
    arguments = ["order", tmp_path / "a.csv", tmp_path / "b.csv", "--weights", "n", "--json"]
    refused = invoke(*arguments)
    assert (refused.exit_code, refused.stdout) == (1, "")
    assert "--normalize" in refused.stderr
    witness = json.loads(invoke(*arguments, "--normalize").stdout)["witness"]
    formula = Formula(witness["formula"], {"X": 2})
    values = [m.expect(lambda x: formula({"X": x})) for m in (a, b)]
    assert values[0] - values[1] == pytest.approx(witness["margin"])
    assert witness["margin"] > 0


def test_files_that_cannot_be_compared(tmp_path):
    (tmp_path / "line.csv").write_text("price\n1\n2\n")
    for name, message in ("line.csv", "have dimension 1"), ("missing.csv", "missing.csv"):
        done = invoke("order", tmp_path / name, EXAMPLES / "square.csv")
        assert done.exit_code == 1
        assert message in done.stderr


def test_two_models(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(TREES)
    below, above, joint = json.loads(invoke("run", path, "--json").stdout)["answers"]
    assert (below["holds"], below["theory"]["applies"]) == (True, "Proposition 3.2")
    assert (above["holds"], above["theory"]["failed"]) == (False, ["order of theta theta'"])
    assert above["witness"]["margin"] > 0
    assert (joint["holds"], "X[1]" in joint["witness"]["formula"]) == (False, True)
    assert "yes: low is below high" in invoke("run", path).stdout
    for old, new, message in (
        ('["low", "high"]', '["low"]', "question[1].models: name two"),
        ('["low", "high"]', '["low", "hihg"]', "question[1].models: no model is named 'hihg'"),
        ("steps = 2\n\n[models.high]", "steps = 3\n\n[models.high]", "same times"),
    ):
        path.write_text(TREES.replace(old, new))
        assert message in invoke("run", path).stderr


def test_tol_on_the_command_line():
    files = EXAMPLES / "square.csv", EXAMPLES / "diamond.csv"
    assert "evidence: within tol" in invoke("order", *files, "--tol", 2).stdout
    answer = json.loads(invoke("order", *files, "--tol", 0.1, "--json").stdout)
    assert (answer["holds"], answer["tol"]) == (False, 0.1)
    assert 0.1 < answer["violation"]["lower"] <= answer["violation"]["upper"]
    assert "tol must be 0 or more" in invoke("order", *files, "--tol", -1).output


def test_tol_in_a_model_file(tmp_path):
    text = "[chain]\nsize = 100\n"
    for name, vol in ("calm", 0.2), ("close", 0.205):
        text += f'[models.{name}]\ntype = "black-scholes"\nspot = 100\nvol = {vol}\n'
        text += "horizon = 1\nsteps = 6\n"
    for tol in "tol = 0.5", "":
        text += f'[[question]]\nask = "compare"\nmodels = ["calm", "close"]\n{tol}\n'
    text += '[[question]]\nask = "order"\nmodel = "calm"\ndates = [1, 0.5]\ntol = 10\n'
    path = tmp_path / "close.toml"
    path.write_text(text)
    within, undecided, laws = json.loads(invoke("run", path, "--json").stdout)["answers"]
    assert within["evidence"] == laws["evidence"] == "within tol"
    assert undecided["holds"] is None
    assert undecided["violation"] == within["violation"]
    assert "undecided" in invoke("run", path, "--plots", tmp_path / "plots").stdout
    assert (tmp_path / "plots" / "question-1-violation.png").exists()
    path.write_text(text.replace("0.5\n", "-1\n"))
    assert "tol must be 0 or more" in invoke("run", path).output
