"""Prices under ARCH models and Euler schemes, against independent values."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import known_arch_prices as known
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import sparsemc as sm
from sparsemc._cli.main import main
from sparsemc._pricing import budget
from sparsemc._pricing.discretisations.grading import GRADING, GradedGrid

P = sm.payoffs
MONTHLY = known.black_scholes(0.2, 0.05, 1, 12)
WALK = sm.ARCH(lambda k, x: 5, 100, 4)  # it ends with a deviation of 10

QUICK = {
    known.european: (2, 3, 4),
    known.digital: (0, 1, 3),
    known.absorption: (0, 1),
    known.barrier: (0, 1, 3),
    known.bermudan: (0, 1, 2),
    known.asian: (0, 2),
    known.lookback: (1,),
    known.plain_arch: (0, 1),
    known.normal: (2, 3, 4),
    known.normal_start: (0, 1),
    known.two_normal_assets: (1, 2),
}


def assert_covered(price, value, tol):
    assert abs(price.value - value) <= price.error <= tol


def monthly_call(strike):
    return MONTHLY.discount * MONTHLY.recursion(strike).expect(P.call(strike), 100, 12)


@pytest.mark.parametrize(("family", "number"), [(f, n) for f in QUICK for n in QUICK[f]])
def test_the_error_covers_the_true_one(family, number):
    contract = known.contract(family, number)
    price = sm.price(contract.model, contract.payoff, contract.tol)
    assert_covered(price, contract.value, contract.tol)


def test_a_strip_of_strikes_reaches_five_decimals():
    strikes = (80, 100, 125)
    prices = sm.price(diffusion=MONTHLY.model, payoff=[P.call(k) for k in strikes], tol=1e-5)
    for price, strike in zip(prices, strikes, strict=True):
        assert_covered(price, monthly_call(strike), 1e-5)


def test_greeks_are_those_of_the_normal_law():
    price = sm.price(WALK, P.call(105), 1e-6)
    assert price.delta == pytest.approx(norm.cdf(-0.5), abs=1e-5)
    assert price.gamma == pytest.approx(norm.pdf(0.5) / 10, abs=1e-5)


def test_a_theta_that_jumps_at_the_spot_has_no_greeks():
    model = sm.ARCH(lambda k, x: np.where(x < 0, 1.0, 0.5), 0.0, 1)
    price = sm.price(model, P.call(0))
    assert_covered(price, known.normal_call(0, 0.5, 0), 1e-4)
    assert math.isnan(price.delta)


def test_a_payoff_may_end_before_the_model():
    payoffs = [P.European(P.call(100), 1), P.European(P.call(90), 0)]
    with ThreadPoolExecutor(2) as executor:
        early, today = sm.price(WALK, payoffs, 1e-6, executor=executor)
    assert_covered(early, known.normal_call(100, 5, 100), 1e-6)
    assert today.value == 10


def test_a_start_may_be_a_measure():
    model = sm.ARCH(lambda k, x: 5, sm.Measure([90, 110], [0.25, 0.75]), 4)
    value = 0.25 * known.normal_call(90, 10, 100) + 0.75 * known.normal_call(110, 10, 100)
    assert_covered(sm.price(model, P.call(100), 1e-6), value, 1e-6)


def test_a_users_payoff_with_a_memory():
    assert_covered(sm.price(WALK, known.SquaredMoves(0), 1e-5), 100, 1e-5)


def test_a_tolerance_out_of_reach_gives_the_best_value():
    with pytest.raises(sm.ToleranceNotMet, match="out of reach") as caught:
        sm.price(WALK, P.call(100), 1e-15)
    assert_covered(caught.value.best, known.normal_call(100, 10, 100), 1e-6)


def test_two_assets_stop_at_the_limit_on_work(monkeypatch):
    monkeypatch.setattr(budget, "MOST_WORK", 2e6)
    contract = known.contract(known.two_normal_assets, 2)
    with pytest.raises(sm.ToleranceNotMet) as caught:
        sm.price(contract.model, contract.payoff, 1e-6)
    best = caught.value.best
    assert best.value == pytest.approx(contract.value, rel=0.03)
    assert abs(best.value - contract.value) <= best.error


@pytest.mark.parametrize(
    ("model", "payoff", "message"),
    [
        (sm.MartingaleKernel(lambda k, x, z: x + z, 0, 2), P.call(0), "Gaussian noise"),
        (sm.BlackScholes([1] * 4, 0.2).euler(1, 2), np.sum, "one to three assets"),
        (WALK, P.European(P.call(100), 1.5), "1.5"),
        (sm.ARCH(lambda k, x: np.where(x < 0, np.nan, 1), 1, 3), P.call(1), "theta of step 1"),
    ],
)
def test_bad_input_is_refused(model, payoff, message):
    with pytest.raises(sm.InputError, match=message):
        sm.price(model, payoff)


def test_a_graded_grid_has_the_wanted_spacing():
    grid = GradedGrid(np.array([-10.0, 0, 10]), np.array([1, 1e-3, 1]), -10, 10)
    nodes = grid.nodes(1)
    widths = np.diff(nodes)
    assert 0 < widths.min() < 2e-3
    assert widths.max() <= 1
    assert np.abs(np.diff(np.log(widths))).max() <= GRADING
    assert grid.nodes(3)[::3] == pytest.approx(nodes)


FILE = """
[model]
type = "black-scholes"
spot = 100
vol = 0.2
rate = 0.05
horizon = 1
steps = 12

[[question]]
ask = "arch-price"
payoff = "max(S - 100, 0)"
tol = 1e-5
"""


def run(tmp_path, text, *flags):
    path = tmp_path / "model.toml"
    path.write_text(text)
    return CliRunner().invoke(main, ["run", str(path), *flags], catch_exceptions=False)


def test_a_model_file_prices_its_euler_scheme(tmp_path):
    (answer,) = json.loads(run(tmp_path, FILE, "--json").stdout)["answers"]
    assert abs(answer["value"] - monthly_call(100)) <= answer["error"] <= 1e-5
    assert "in discrete time; error" in run(tmp_path, FILE).stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps = 12", "", "model.steps: this key is required"),
        ("steps = 12", 'steps = 12\n[chain]\nnoise = { type = "rademacher" }', "Gaussian noise"),
        ("tol = 1e-5", "expiry = 0.3", "question[1]"),
        ("tol = 1e-5", "tol = 0", "tol must be"),
    ],
)
def test_mistakes_in_a_model_file_are_placed(tmp_path, old, new, message):
    done = run(tmp_path, FILE.replace(old, new))
    assert done.exit_code == 1
    assert message in done.stderr
