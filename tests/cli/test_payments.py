"""The keys `cash_flow` and `ends`, in each kind of question that takes a payoff."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy.stats import norm

from sparsemc._cli.main import main

RATE, VOL = 0.05, 0.2
MODEL = f"""
chain.size = 40
[model]
type = "black-scholes"
spot = 100
vol = {VOL}
rate = {RATE}
horizon = 1
steps = 4
[[question]]
"""
WALK = """
model = { type = "arch", x0 = 0, theta = 1, steps = 3 }
chain.noise.type = "rademacher"
[[question]]
ask = "price"
dates = [1, 2, 3]
"""


@pytest.fixture
def run(tmp_path):
    def invoke(text, *flags):
        (path := tmp_path / "model.toml").write_text(text)
        command = ["run", str(path), "--json", *flags]
        return CliRunner().invoke(main, command, catch_exceptions=False)

    return invoke


def answer(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["answers"][0]


@pytest.mark.parametrize("ask", ["price", "diffusion-price", "arch-price", "bracket"])
def test_each_payment_is_discounted_from_its_own_date(run, ask):
    keys = 'payoff = "S"\ndates = [0.25, 0.5]\nexpiry = 1\ncash_flow = "n + 8 * t + S / 10 + X"'
    result = answer(run(f'{MODEL}ask = "{ask}"\n{keys}'))
    value = 100 + 2 * 10 + 103 * np.exp(-RATE / 4) + 106 * np.exp(-RATE / 2)
    if ask == "bracket":
        assert result["lower"] - 1e-9 <= value <= result["upper"] + 1e-9
        assert result["upper"] - result["lower"] <= 1e-3
    else:
        assert result["value"] == pytest.approx(value, abs=1e-4)


def test_an_expectation_discounts_nothing(run):
    keys = 'ask = "expectation"\npayoff = 100\ndates = [0, 0.5, 1]\ncash_flow = 2'
    assert answer(run(MODEL + keys))["value"] == pytest.approx(106)


def test_a_callable_note_has_its_closed_form(run):
    keys = (
        'payoff = 50\ndates = [0.5]\nexpiry = 1\ncash_flow = "103 * (S >= 105)"\nends = "S >= 105"'
    )
    result = answer(run(f'{MODEL}ask = "diffusion-price"\ntol = 1e-3\n{keys}'))
    called = norm.cdf((np.log(100 / 105) + (RATE - VOL**2 / 2) / 2) / (VOL * np.sqrt(0.5)))
    value = 103 * np.exp(-RATE / 2) * called + 50 * np.exp(-RATE) * (1 - called)
    assert abs(result["value"] - value) <= result["error"] <= 1e-3


# The walk pays 1 at each date until it reaches 1. Only the paths (-1, 0, -1), (-1, -2, -1) and
# (-1, -2, -3) never do, each with chance 1/8. The coupons are worth 2.
@pytest.mark.parametrize(
    ("keys", "rest"),
    [
        ('payoff = "-S"', 5 / 8),
        ('style = "path"\npayoff = "S2 * S3"', 8 / 8),
        ('style = "asian"\npayoff = "-3 * A"', 12 / 8),
        ('style = "lookback"\nof = "min"\npayoff = "-M"', 6 / 8),
        ('style = "barrier"\nlower = -2\npayoff = 1', 1 / 8),
        ('style = "bermudan"\npayoff = "8 * (S == -1)"', 4 - 1),
    ],
)
def test_every_style_may_pay_and_end(run, keys, rest):
    result = answer(run(f'{WALK}cash_flow = 1\nends = "S >= 1"\n{keys}'))
    # Half the time the Bermudan is exercised at once, for 8, which gives up two coupons.
    assert result["value"] == pytest.approx(2 + rest)


def test_several_assets(run):
    text = MODEL.replace("spot = 100", "spot = [100, 50]").replace(
        "chain.size = 40", 'chain.noise.type = "rademacher"\nchain.scheme = "tree"'
    )
    keys = 'ask = "price"\npayoff = "S[1]"\ndates = [0.5, 1]\ncash_flow = "S[2]"\nends = "S[1] < 0"'
    assert answer(run(text + keys))["value"] == pytest.approx(200)


def test_bounds_and_their_pictures(run, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    question = f'{MODEL}ask = "bounds"\ndates = [0.5, 1]\npayoff = "abs(S2 - S1)"\n'
    plain = answer(run(question))
    coupons = answer(run(question + 'cash_flow = "n"'))
    for side in "lower", "upper":
        added = coupons[side]["value"] - plain[side]["value"]
        assert added == pytest.approx(np.exp(-RATE / 2) + 2 * np.exp(-RATE))

    keys = 'cash_flow = "n"\nends = "n == 1 and S > 110"'
    answer(run(question + keys, "--plots", str(tmp_path / "pictures")))
    for figure, sign in (figures[-3], -1), (figures[-1], 1):
        for ax in figure.axes:
            paid, worth = (line.get_ydata() for line in ax.lines)
            assert -1e-9 <= (sign * (worth - paid)).min() < 1e-7  # it covers, and it touches
        assert paid == pytest.approx(np.exp(-RATE / 2))  # after a high price it has ended


def test_a_constraint_may_pay_on_the_way(run):
    text = """
    [[question]]
    ask = "bounds"
    laws = [{ points = [0] }, { grid = [-1, 0, 1] }, { points = [-1, 1] }]
    payoff = "abs(S2)"
    constraints = [{ style = "european", payoff = 0, cash_flow = "S^2", price = 1.25 }]
    """
    result = answer(run(text))
    assert [result[side]["value"] for side in ("lower", "upper")] == pytest.approx([0.25, 0.25])
    assert "right to stop" in run(text.replace("european", "bermudan")).stderr


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('ask = "price"\ncash_flow = 1', "question[1].dates: this key is required with"),
        ('ask = "diffusion-price"\nends = "S > 1"', "question[1].dates: this key is required with"),
        ('ask = "price"\ndates = [1]\ncash_flow = "S1"', "question[1].cash_flow: unknown name"),
        ('ask = "price"\ndates = [1]\nends = "S >"', "question[1].ends: invalid syntax"),
        ('ask = "price"\ndates = [1]\nends = "S"', "write it as a comparison"),
        ('ask = "price"\ndates = [1]\ncash_flow = "log(-S)"', "the cash flow is nan"),
        ('ask = "price"\ndates = [0.3]\ncash_flow = 1', "0.3"),
        ('ask = "price"\ndates = []\ncash_flow = 1', "dates must be a list of increasing"),
        ('ask = "price"\ndates = [1]\nexpiry = 0.5\ncash_flow = 1', "before the last date, 1"),
        ('ask = "bracket"\ndates = [0.5, 1]\nends = "S > 110"', "ends"),
        ('ask = "bounds"\ndates = [0.5, 1]\ncash_flow = "t"', "unknown name 't'"),
    ],
)
def test_mistakes_are_placed(run, keys, message):
    result = run(f"{MODEL}payoff = 1\n{keys}")
    assert result.exit_code == 1
    assert message in result.stderr
