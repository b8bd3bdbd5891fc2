"""The building blocks of bounds from quotes, each against a closed form."""

import numpy as np
import pytest
from known_prices import black
from quoted_market import FORWARDS, QUOTES, VOL, YEARS

import sparsemc as sm
from sparsemc._market.hedging.boxes import box_step
from sparsemc._market.hedging.butterfly_basis import ButterflyBasis, expiry_quotes
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.kinks import distinct_lines, kink_lines
from sparsemc._market.hedging.probing import price_jumps
from sparsemc._market.hedging.surface import PayoffSurface
from sparsemc._market.hedging.sweep import sweep

P = sm.payoffs
SLICES = QUOTES.slices(YEARS)


def test_the_best_quotes_bracket_the_undiscounted_call():
    best = expiry_quotes(SLICES[0], 0, 3)
    calls = black(1.0, best.knots[1:-1], VOL * YEARS[0] ** 0.5, 1)
    assert ((best.bids <= calls) & (calls <= best.asks)).all()
    assert (best.asks - best.bids).max() < 1.1e-3  # a spread of 0.1 on a forward of 100


def test_butterflies_are_priced_by_the_calls_of_any_law():
    best = expiry_quotes(SLICES[0], 0.2, 3)
    basis = ButterflyBasis([best])
    points = np.array([0.6, 0.95, 1.05, 1.4])  # equally likely, with the mean 1
    calls = (points[:, None] - best.knots[1:-1]).clip(0).mean(axis=0)
    prices = basis.prices.rhs + basis.prices.spreads @ calls
    expected = basis.butterflies(0, points).toarray().mean(axis=0)
    assert prices[1:] == pytest.approx(expected[1:], abs=1e-12)


def test_the_search_finds_a_kink_and_a_jump():
    def f(x, y):
        return np.maximum(y - 0.5 * x - 0.3, 0) + (x > 1.2)

    lines = distinct_lines(kink_lines(f, 0, 3, 1.0))
    assert lines == pytest.approx(np.array([[0.3, 0.5, -1], [1.2, -1, 0]]), abs=1e-9)


def test_the_sweep_of_a_straddle_with_no_options():
    # From x, the dearest move goes to 0 or 2. It is worth x (2 - x), which is at most 1.
    ends = np.array([0.0, 2.0])
    straddle = PayoffSurface(lambda x, y: abs(y - x), np.array([[0.0, -1, 1]]), ends, 1.0)
    swept = sweep(straddle, np.zeros_like, np.zeros_like, ends, cap=100.0, tolerance=1e-6)
    assert swept.capital == pytest.approx(1, abs=1e-5)
    assert swept.holding(np.array([0.5, 1.5])) == pytest.approx([0.5, -0.5], abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("f", [lambda s, m: abs(s - m), lambda s, m: np.sqrt((s - m) ** 2)])
def test_a_box_step_covers_the_points_of_its_boxes(f, sign):
    claim = Claim(P.Asian(f), SLICES, 0, 3)
    edges = np.linspace(0.8, 1.2, 9)
    paid = box_step(claim, sign, edges)(2, [(np.array([[195.0]]), np.array([[205.0]]))]).going_on
    rng = np.random.default_rng(0)
    s = FORWARDS[2] * rng.uniform(edges[:-1], edges[1:], (2000, 8))
    mean = (rng.uniform(195, 205, s.shape) + s) / 3
    most = (sign * SLICES[2].discount * f(s, mean)).max(axis=0)
    assert (most <= paid).all()
    assert (paid < most + 4).all()


def test_jumps_are_found_unless_they_move_with_the_memory():
    class Coupons(P.Payoff):
        initial = (0.0,)

        def cash_flow(self, i, n, memory, s):
            return 1.0 * (s >= 110) + 1.0 * (s > memory[0]) * (i > 0)

        def update(self, i, n, memory, s):
            return (s,)

        def value(self, n, memory, s):
            return s

    assert price_jumps(Claim(Coupons(), SLICES, 0, 3), 0, 3) == pytest.approx(
        np.sort(110 / FORWARDS), abs=1e-12
    )
