"""American exercise, continuous monitoring, cash dividends and autocalls in a model file."""

import json

import pytest
from click.testing import CliRunner

import sparsemc as sm
from sparsemc._cli.main import main

P = sm.payoffs
MODEL = """
[model]
type = "black-scholes"
spot = 100
vol = 0.2
rate = 0.05
horizon = 1
steps = 4
cash_dividends = [[0.25, 2], [0.75, 2]]

[[question]]
"""
DIFFUSION = sm.BlackScholes(100, 0.2, 0.05, cash_dividends=[(0.25, 2), (0.75, 2)])
PUT = 'payoff = "max(100 - S, 0)"\n'
NOTE = "strike = 100\ncoupon = 2\ncoupon_barrier = 80\ncall_barrier = 105\nprotection = 70\n"
TERMS = {"strike": 100, "coupon": 2, "coupon_barrier": 80, "call_barrier": 105, "protection": 70}


def run(tmp_path, question, *options):
    (tmp_path / "model.toml").write_text(MODEL + question)
    return CliRunner().invoke(main, ["run", str(tmp_path / "model.toml"), *options])


def answer(tmp_path, question, *options):
    result = run(tmp_path, question, "--json", *options)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["answers"][0]


@pytest.mark.parametrize(
    ("keys", "payoff"),
    [
        (
            PUT + 'style = "barrier"\nmonitoring = "continuous"\nlower = 80\nrebate = 1',
            P.Barrier(P.put(100), lower=80, rebate=1, expiry=1, monitoring="continuous"),
        ),
        (
            'payoff = "max(A - 100, 0)"\nstyle = "asian"\ndates = [0.25, 0.5]\nexpiry = 1',
            P.Asian(P.call(100), [0.25, 0.5], expiry=1),
        ),
        ('style = "autocall"\ndates = [0.5, 1]\n' + NOTE, P.Autocall([0.5, 1], **TERMS)),
    ],
)
def test_the_file_gives_the_price_of_python(tmp_path, keys, payoff):
    value = answer(tmp_path, 'ask = "diffusion-price"\ntol = 1e-2\n' + keys)["value"]
    assert value == pytest.approx(sm.price(DIFFUSION, payoff, 1e-2).value, abs=1e-9)


def test_an_american_put_has_a_boundary_and_a_picture(tmp_path):
    question = 'ask = "diffusion-price"\nstyle = "american"\n' + PUT
    put = answer(tmp_path, question, "--plots", str(tmp_path))
    assert put["value"] == pytest.approx(7.67582, abs=1e-4)
    assert 95 < put["boundary"]["upper"][-1] <= 100
    assert (tmp_path / "question-1-boundary.png").exists()


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ('ask = "price"\nstyle = "american"\n' + PUT, "continuous time"),
        ('ask = "price"\nstyle = "autocall"\ndates = [1]\nstrike = 1', "coupon: this key is"),
        ('ask = "price"\nstyle = "autocall"\ndates = [1]\n' + NOTE + PUT, "leave it out"),
        ('ask = "bounds"\ndates = [0.5, 1]\npayoff = "S2"', "after a cash dividend"),
    ],
)
def test_mistakes_are_named(tmp_path, question, message):
    result = run(tmp_path, question)
    assert result.exit_code != 0
    assert message in " ".join(result.output.split())
