"""Calibration: the fit of the chain and of the diffusion, and a known model recovered."""

import logging
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from known_prices import black
from local_quotes import quote_frame, read, skew, true_model
from scipy.linalg import expm

import sparsemc as sm
from sparsemc._market.calibration.claims import chain_price
from sparsemc._market.calibration.generator import Generator, time_values

P = sm.payoffs
SAMPLES = Path(__file__).parents[2] / "docs" / "examples" / "quotes"
MONTHS = np.arange(1, 13) / 12


@pytest.fixture(scope="module")
def frame():
    return quote_frame()


@pytest.fixture(scope="module")
def model(frame):
    return sm.calibrate(read(frame))


def quietly(quotes, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=sm.AccuracyWarning):
        return sm.calibrate(quotes, *arguments, **options)


def assert_fits(model, chain, slices):
    """Price every quote by the backward operators alone."""
    assert chain.martingale_defect < 1e-13
    assert all(matrix.data.min() > 0 for matrix in chain.transitions)
    for one in slices:
        k = np.abs(chain.times - model.time(one.expiry)).argmin()
        gains = chain.grids[k][:, None] * one.forward / model.spot - one.strike
        values = np.maximum(np.where(one.is_call, gains, -gains), 0)
        for matrix in chain.transitions[:k][::-1]:
            values = matrix @ values
        prices = one.discount * values[0]
        assert np.abs(prices - prices.clip(one.bid, one.ask)).max() < 1e-10 * one.forward


def test_the_flow_is_the_matrix_exponential_and_its_derivative_is_right():
    rng = np.random.default_rng(0)
    grid = np.sort(rng.uniform(0, 3, 30))
    generator = Generator.of_volatility(grid, rng.uniform(0.1, 1, 28), 0.7)
    matrix = np.zeros((30, 30))
    for i, speed in enumerate(generator.speed, start=1):
        down, up = speed / np.diff(grid)[i - 1 : i + 1]
        matrix[i, i - 1 : i + 2] = down, -down - up, up
    masses = rng.dirichlet(np.ones(30))
    step = generator.flow(masses)
    assert step.masses == pytest.approx(masses @ expm(matrix), abs=1e-11)
    rise = time_values(grid, step.masses) - time_values(grid, masses)
    assert step.gain == pytest.approx(rise, abs=1e-12)
    implicit = masses @ np.linalg.inv(np.eye(30) - matrix)
    assert generator.implicit_step(masses).masses == pytest.approx(implicit, abs=1e-11)
    direction = rng.normal(size=28)
    up, down = (generator.scaled(np.exp(h * direction)).flow(masses).gain for h in (1e-5, -1e-5))
    derivative = generator.sensitivities(masses, direction[:, None])[:, 0]
    assert derivative == pytest.approx((up - down) / 2e-5, abs=1e-8)


def test_chains_at_any_dates_fit_every_quote(model, frame):
    slices = read(frame).slices()
    assert_fits(model, model.chain(), slices)
    fine = model.chain(np.arange(1, 101) / 100)
    assert_fits(model, fine, slices[:2])
    assert len(set(map(id, fine.transitions))) <= 6
    across = model.chain([0.3, 1.0])
    assert_fits(model, across, slices[-1:])
    assert across.marginal(1).weights == pytest.approx(fine.marginal(30).weights, abs=1e-10)
    own = np.array(model.fit.expiry) == 1.0
    assert across.price(P.put(model.fit.strike[own][0])) == pytest.approx(
        model.fit.price[own][0], abs=1e-8
    )


def test_the_known_volatility_is_recovered_and_densities_have_one_peak(model):
    times = [0.02, 0.2, 0.26, 0.49, 0.7, 0.99]
    chain = model.chain(times)
    for k, time in enumerate(times, start=1):
        law = chain.marginal(k)
        ends = np.quantile(law.points, [0.1, 0.9], weights=law.weights, method="inverted_cdf")
        prices = np.linspace(*ends) * model.forward(time) / model.spot
        assert model.sigma(time, prices) / prices == pytest.approx(skew(time, prices), rel=0.03)
        density = law.weights / np.gradient(law.points)
        slopes = np.diff(density[density > 0.01 * density.max()])
        assert np.count_nonzero(np.diff(np.sign(slopes))) == 1
    far = model.sigma(50.0, np.array([1e-6, 1e6])) / [1e-6, 1e6]
    assert ((far > 0.05) & (far < 1)).all()


@pytest.mark.parametrize(
    "payoff",
    [P.Asian(P.call(100), dates=MONTHS[2::3]), P.Barrier(P.call(100), upper=130, dates=MONTHS)],
)
def test_exotic_prices_are_recovered_and_stable(model, frame, payoff):
    value = sm.price(model, payoff, 3e-3).value
    assert value == pytest.approx(sm.price(true_model(), payoff, 3e-3).value, rel=0.01)
    moves = np.random.default_rng(1).uniform(-0.1, 0.1, len(frame)) * (frame.ask - frame.bid)
    moved = frame.assign(bid=(frame.bid + moves).clip(0) * (frame.bid > 0), ask=frame.ask + moves)
    assert sm.price(sm.calibrate(read(moved)), payoff, 3e-3).value == pytest.approx(value, rel=3e-3)


def test_the_diffusion_prices_the_quotes_inside_their_spreads(model, frame):
    one = read(frame).slice(0.5)
    options = [
        P.European((P.call if is_call else P.put)(strike), model.time(0.5))
        for strike, is_call in zip(one.strike, one.is_call, strict=True)
    ]
    prices = np.array([price.value for price in sm.price(model, options, 1e-3)])
    assert ((one.bid <= prices) & (prices <= one.ask)).all()
    reported = model.fit.diffusion_price[np.array(model.fit.expiry) == 0.5]
    assert prices == pytest.approx(reported, abs=3e-3)


class Note(P.Payoff):
    """It pays 2 a quarter above 80, and is called at par above 100."""

    dates = (0.25, 0.5, 0.75, 1.0)

    def cash_flow(self, i, n, memory, s):
        return 2.0 * (s >= 80) + 100.0 * (s >= 100)

    def ends(self, i, n, memory, s):
        return s >= 100

    def value(self, n, memory, s):
        return np.where(s >= 70, 100.0, s)


@pytest.mark.parametrize("payoff", [P.Bermudan(P.put(100), dates=np.arange(1, 41) / 40), Note()])
def test_the_diffusion_and_the_chain_agree_on_contracts(model, payoff):
    on_chain = model.chain(payoff.dates).price(payoff)
    assert sm.price(model, payoff, 3e-3).value == pytest.approx(on_chain, rel=1e-3)


def stale_quotes(frame, seed):
    rng = np.random.default_rng(seed)
    frame = frame[frame.years <= 0.5][::3]
    factor = rng.choice([1, 0.7, 1.3], len(frame), p=[0.86, 0.07, 0.07])
    return read(frame.assign(bid=frame.bid * factor, ask=frame.ask * factor))


@pytest.mark.parametrize("seed", [0, 1])
def test_arbitrage_is_widened_and_then_met_exactly(frame, seed, caplog):
    quotes = stale_quotes(frame, seed)
    with caplog.at_level(logging.WARNING), pytest.warns(sm.AccuracyWarning, match="stale quotes"):
        model = sm.calibrate(quotes)
    arbitrage = quotes.arbitrage()
    assert "hold arbitrage" in caplog.text
    assert "hold arbitrage" in model.notes[0]
    assert model.fit.inside == 1
    assert model.fit.widened == len(arbitrage.widenings) > 0
    assert_fits(model, model.chain([0.05, 0.1, 0.25, 0.4, 0.5]), arbitrage.slices)
    with pytest.raises(sm.ArbitrageError):
        sm.calibrate(quotes, strict=True)


@pytest.mark.parametrize(("vol", "years"), [(0.02, 0.01), (0.2, 1), (0.9, 1.5)])
def test_prices_with_no_spread(vol, years):
    strikes = 100 * np.exp(vol * years**0.5 * np.linspace(-2, 2, 15))
    prices = black(100, strikes, vol * years**0.5)
    table = {"strike": strikes, "bid": prices, "ask": prices, "type": "C", "years": years}
    quotes = sm.read_quotes(pd.DataFrame(table).assign(forward=100, discount=1))
    model = quietly(quotes)
    assert_fits(model, model.chain(), quotes.slices())
    assert model.local_volatility(years / 2, strikes[3:-3]) == pytest.approx(vol, rel=0.02)


@pytest.mark.parametrize("name", ["deribit", "yahoo", "undiscounted"])
def test_sample_files_need_no_settings(name):
    quotes = sm.read_quotes(SAMPLES / f"synthetic_{name}.csv")
    model = quietly(quotes)
    assert_fits(model, model.chain(), quotes.arbitrage().slices)


def test_an_unknown_day_is_estimated_and_said(frame):
    days = (frame.years * 365).round()
    expiry = pd.Timestamp("2031-01-01") + pd.to_timedelta(days, "D")
    model = sm.calibrate(read(frame.drop(columns="years").assign(expiry=expiry)))
    assert model.times[0] == pytest.approx(0.1, rel=0.1)
    assert "give date=" in model.notes[0]


@pytest.mark.parametrize(
    "payoff",
    [
        lambda a, b: np.maximum(b - a, 0),
        lambda a, b: np.maximum((a + b) / 2 - 100, 0),
        lambda a, b: np.maximum(a, b),
        lambda a, b: np.maximum(b - 100, 0),
        lambda a, b: np.maximum(95 - b, 0) * (a > 90),
    ],
)
def test_the_chain_lies_between_the_bounds(frame, payoff):
    quotes = read(frame[::7])
    expiries = [0.25, 0.5]
    model = sm.calibrate(quotes, expiries, top=2, bottom=0.3)
    value = chain_price(model, payoff, quotes.slices(expiries)).value
    assert value == pytest.approx(model.chain().price(P.Path(payoff, model.times)), abs=1e-9)
    bounds = sm.quote_bounds(quotes, payoff, expiries, top=2, bottom=0.3)
    assert bounds.lower.value < value < bounds.upper.value


def test_a_payoff_of_three_expiries_is_summed_or_simulated(frame):
    quotes = read(frame[::7])
    slices = quotes.slices([0.1, 0.5, 1.0])
    model = sm.calibrate(quotes, [0.1, 0.5, 1.0])
    chain = model.chain()
    drawn = chain_price(
        model, lambda a, b, c: np.sort(np.broadcast_arrays(a, b, c), axis=0)[2], slices
    )
    exact = chain.price(P.Lookback(lambda last, highest: highest, dates=model.times))
    assert abs(drawn.value - exact) < 4 * drawn.standard_error < 0.1
    summed = chain_price(model, lambda a, b, c: np.maximum((a + b + c) / 3 - 100, 0), slices)
    assert summed.standard_error is None
    assert summed.value == pytest.approx(chain.price(P.Asian(P.call(100), model.times)), rel=1e-4)


def test_the_marginals_are_in_convex_order(model):
    chain = model.chain([0.25, 0.5])
    assert sm.convex_order(chain.marginal(1), chain.marginal(2)).holds is True
    assert sm.convex_order(chain.marginal(2), chain.marginal(1)).holds is False


def test_a_saved_model_gives_the_same_answers(model, tmp_path):
    model.save(tmp_path / "model.npz")
    sent = pickle.loads(pickle.dumps(model))  # noqa: S301  (as for an executor)
    for again in sm.load_model(tmp_path / "model.npz"), sent:
        assert again.fit.to_frame().equals(model.fit.to_frame())
        assert again.chain([0.4]).price(P.put(90)) == model.chain([0.4]).price(P.put(90))
        assert again.sigma(0.3, 91.0) == model.sigma(0.3, 91.0)
    model.chain([0.4]).save(tmp_path / "chain.npz")
    assert sm.load(tmp_path / "chain.npz").times[-1] == 0.4
    with pytest.raises(sm.InputError, match="not written by CalibratedModel"):
        sm.load_model(tmp_path / "chain.npz")
    arrays = dict(np.load(tmp_path / "model.npz"))
    for change, message in ({"spot": 1.0}, "checksum"), ({"version": 2}, "newer version"):
        np.savez(tmp_path / "changed.npz", **arrays | change)
        with pytest.raises(sm.InputError, match=message):
            sm.load_model(tmp_path / "changed.npz")


def test_a_file_of_version_1_still_opens():
    """It was fitted to Black and Scholes's prices at a volatility of 20%, 2 cents either side."""
    model = sm.load_model(Path(__file__).parents[1] / "data" / "calibration_v1.npz")
    assert model.expiries == [0.5, 1.0]
    assert model.fit.inside == 1
    assert model.chain().price(P.call(100)) == pytest.approx(black(100, 100, 0.2), abs=0.02)
    assert model.local_volatility(0.7, 100) == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("dates", [[], [0], [0.5, 0.2], [-1], [1.5], ["soon"], [np.nan]])
def test_bad_dates_are_refused(model, dates):
    with pytest.raises(sm.InputError, match="date"):
        model.chain(dates)


def test_a_range_that_cannot_hold_the_quotes_is_refused(frame):
    with pytest.raises(sm.InputError, match="lower bottom"):
        sm.calibrate(read(frame[::7]), [1.0], bottom=0.95)
