"""Diffusion prices and rate curves in model files."""

import json

import known_prices as known
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.stats import norm

from sparsemc._cli.main import main

FILE = """
[model]
type = "black-scholes"
spot = 100
vol = 0.2
rate = "0.1 * t"
dividend = "where(t < 0.3, 0.1, 0)"
horizon = 1

[[question]]
ask = "diffusion-price"
payoff = "max(S - 100, 0)"
tol = 1e-6
"""


@pytest.fixture
def run(tmp_path):
    def invoke(text, *flags):
        (path := tmp_path / "model.toml").write_text(text)
        return CliRunner().invoke(main, ["run", str(path), *flags], catch_exceptions=False)

    return invoke


def test_a_price_with_greeks_needs_no_chain(run):
    report = json.loads(run(FILE, "--json").stdout)
    (answer,), value = report["answers"], np.exp(-0.05) * known.black(100 * np.exp(0.02), 100, 0.2)
    assert report["chains"] == {}
    assert abs(answer["value"] - value) <= answer["error"] <= 1e-6
    assert answer["delta"] == pytest.approx(np.exp(-0.03) * norm.cdf(0.2), abs=1e-6)
    assert "gamma 0.01897" in run(FILE).stdout


def test_more_greeks_come_on_request(run):
    text = FILE + 'greeks = ["vega", "theta"]\n'
    (answer,) = json.loads(run(text, "--json").stdout)["answers"]
    assert set(answer["errors"]) == {"value", "delta", "gamma", "vega", "theta"}
    vega = 100 * np.exp(-0.03) * norm.pdf(0.2)
    assert abs(answer["vega"] - vega) <= answer["errors"]["vega"] < 1e-3
    assert "vega 37.95" in run(text).stdout
    assert "not 'vanna'" in run(FILE + 'greeks = ["vanna"]\n').stderr


def test_breaks_declare_an_event_too_short_to_be_found(run):
    text = FILE.replace("t < 0.3, 0.1, 0", "abs(t - 0.30005) < 0.00005, 300, 0")
    text = text.replace("horizon = 1", "horizon = 1\nbreaks = [0.3, 0.3001]")
    (answer,) = json.loads(run(text, "--json").stdout)["answers"]
    value = np.exp(-0.05) * known.black(100 * np.exp(0.02), 100, 0.2)
    assert abs(answer["value"] - value) <= answer["error"]
    assert "model: breaks has the time -1" in run(text.replace("[0.3,", "[-1,")).stderr


def test_price_still_means_the_chain(run):
    text = FILE.replace("horizon = 1", "horizon = 1\nsteps = 1")
    text += '[[question]]\nask = "price"\npayoff = "max(X - 100, 0)"\n'
    _, euler = json.loads(run(text, "--json").stdout)["answers"]
    assert euler["value"] == pytest.approx(np.exp(-0.05) * 20 * norm.pdf(0), abs=2e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon = 1", "", "question[1].expiry: this key is required"),
        ("horizon = 1", "steps = 2", "model.horizon: this key is required"),
        ("tol = 1e-6", 'style = "bermudan"', "question[1].dates: this key is required"),
        ("tol = 1e-6", "dates = [1]", "takes only expiry"),
        ("tol = 1e-6", 'style = "asian"\ndates = [1]\nlower = 2', "takes only dates"),
        ("tol = 1e-6", 'style = "asian"\ndates = [1]\nexpiry = 0.5', "before the last date"),
        ("tol = 1e-6", "expiry = -1", "in the past"),
        ("tol = 1e-6", "tol = 1e-15", "the best value is 8.6"),
        ("0.1 * t", "0.1 * S", "model.rate: unknown name 'S'"),
        ("0.1 * t", "log(t - 0.5)", "rate at time 0 is nan"),
        ("tol = 1e-6", '[[question]]\nask = "price"\npayoff = "S"', "model.steps: this key"),
    ],
)
def test_mistakes_are_placed(run, old, new, message):
    done = run(FILE.replace(old, new))
    assert done.exit_code == 1
    assert message in done.stderr
