"""Prices under the diffusion: published values, independent ones, Greeks and refusals."""

import pickle

import known_contracts as contracts
import known_prices as known
import numpy as np
import pytest
from scipy.stats import norm

import sparsemc as sm
from sparsemc import payoffs as P
from sparsemc._pricing import budget
from sparsemc._pricing.discretisations.diffusion_hierarchy import DiffusionHierarchy
from sparsemc._pricing.payoff_batch import SinglePayoff

MODEL = sm.BlackScholes(100, 0.2, 0.05)
LOCAL = sm.Diffusion(lambda t, s: 0.2 * s, 100, 0.05)
CALL = P.European(P.call(100), 1)
FORWARD, DISCOUNT = 100 * np.exp(0.05), np.exp(-0.05)


def even(expiry, count, today=False):
    return np.arange(1 - today, count + 1) * expiry / count


def best_of(s):
    return np.maximum(s.max(axis=-1) - 100, 0)


def covers(model, payoff, tol, value, rounding=0.0):
    price = sm.price(model, payoff, tol)
    assert abs(price.value - value) <= price.error + rounding
    assert price.error <= tol
    return price


# Cerny and Kyriakou's Asian, Andersen and Broadie's max-calls, QuantLib's spread and PyFENG's CEV;
# the others are by Nystrom's method. The last number is the uncertainty of the value.
WIDE = sm.BlackScholes(100, 0.3, 0.1)
PUBLISHED = [
    (
        sm.BlackScholes(100, 0.17801, 0.0367),
        P.Asian(P.call(100), even(1, 12, True)),
        4.8819616,
        5e-8,
    ),
    (WIDE, P.Barrier(P.call(100), lower=85, dates=even(0.2, 50)), 6.32224, 5e-6),
    (WIDE, P.Barrier(P.call(100), lower=95, dates=even(0.2, 50)), 4.90679, 5e-6),
    (WIDE, P.Barrier(P.call(100), lower=99, dates=even(0.2, 50)), 2.33639, 5e-6),
    (WIDE, P.Lookback(lambda s, m: m - s, even(0.5, 5, True)), 10.064247, 5e-7),
    (WIDE, P.Lookback(lambda s, m: m - s, even(0.5, 20, True)), 12.444628, 5e-7),
    (sm.BlackScholes(36, 0.2, 0.06), P.Bermudan(P.put(40), even(1, 50)), 4.47781, 5e-6),
    (sm.BlackScholes([100] * 2, 0.2, 0.05, 0.1), P.Bermudan(best_of, even(3, 9)), 13.902, 1e-3),
    (sm.BlackScholes([100] * 3, 0.2, 0.05, 0.1), P.Bermudan(best_of, even(3, 9)), 18.69, 1e-2),
    (
        sm.BlackScholes([100, 96], [0.2, 0.1], 0.1, 0.05, corr=0.5),
        P.European(lambda s: np.maximum(s[..., 0] - s[..., 1] - 2, 0), 1),
        7.5423238958,
        1e-10,
    ),
    (sm.CEV(100, 2, 0.5, 0.05, 0.1), P.European(P.call(100), 1.2), 5.53356595, 5e-9),
]


@pytest.mark.parametrize(("model", "payoff", "value", "rounding"), PUBLISHED)
def test_published_values(model, payoff, value, rounding):
    tol = 1e-4 if isinstance(payoff, P.Lookback) else max(1e-5, min(2 * rounding, 2e-2))
    covers(model, payoff, tol, value, rounding)


@pytest.mark.parametrize("family", contracts.FAMILIES, ids=lambda family: family.__name__)
def test_the_error_covers_the_true_one(family):
    count = contracts.FAMILIES[family][0]
    for number in range(1 if count < 30 or family is contracts.lookback else 4):
        _, model, payoff, value, tol = contracts.contract(family, number)
        covers(model, payoff, tol, value)


@pytest.mark.parametrize("model", [MODEL, LOCAL, sm.CEV(100, 10, 0.5, 0.05)])
def test_the_chains_are_stochastic_martingales(model):
    times = np.array([0.3, 0.4, 1])
    chain = DiffusionHierarchy(model, np.array([100.0]), times, 1e-6).discretisation(
        1, SinglePayoff(P.Bermudan(abs, times), ())
    )
    x = [chain.nodes(i).ravel() * np.exp(-0.05 * t) for i, t in enumerate(times)]
    matrix = chain.step_back(2, np.eye(len(x[2]))[:, None], budget.Budget())[:, 0].T
    assert matrix.min() > -1e-13
    assert matrix.sum(axis=1) == pytest.approx(1, abs=1e-12)
    inner = np.abs(np.log(x[1] / 100 + 1e-9)) < 0.4
    assert (matrix @ x[2])[inner] == pytest.approx(x[1][inner], rel=1e-10)


def test_cev_with_much_absorbed():
    model, (call, _, absorbed) = sm.CEV(100, 10, 0.5), known.cev(100, 10, 0.5, 0, 2, 100)
    assert absorbed > 0.35
    covers(model, P.European(P.call(100), 2), 1e-5, call)
    covers(model, P.Barrier(np.ones_like, lower=0, dates=[1, 2]), 1e-5, 1 - absorbed)
    covers(sm.Diffusion(lambda t, s: 10 * np.sqrt(s), 100), P.European(P.call(100), 2), 1e-5, call)


@pytest.mark.parametrize(
    ("beta", "vol", "assets", "tol", "least", "most"),
    [
        # The chain is only a little early, and the error says how little.
        (0.97, 6, 1, 1e-3, 1e-3, 5e-3),
        (0.97, 8, 1, 1e-5, 1e-5, 1e-4),
        # The chain cannot tell this probability at all, and an error above 1 must say so.
        (0.99, 10, 1, 1e-3, 1, 2),
        (0.995, 12, 1, 1e-3, 1, 2.5),
        (0.96, 6.5, 2, 1e-3, 1, 6),
        (0.97, 7, 2, 1e-3, 1, 7),
    ],
)
def test_absorption_that_no_grid_follows(monkeypatch, beta, vol, assets, tol, least, most):
    monkeypatch.setattr(budget, "MOST_WORK", 4e7)
    model = sm.CEV(1, vol, beta) if assets == 1 else sm.CEV([1, 1], [0.1, vol], beta)
    payoff = P.European(lambda s: 1.0 * ((s if assets == 1 else s[..., 1]) == 0), 1)
    with pytest.raises(sm.ToleranceNotMet) as caught:
        sm.price(model, payoff, tol)
    best = caught.value.best
    assert abs(best.value - known.cev(1, vol, beta, 0, 1, 1)[2]) <= best.error
    assert least < best.error < most


def test_absorption_long_before_the_date_is_not_in_doubt():
    payoff = P.Barrier(np.ones_like, lower=0, dates=[1])
    covers(sm.CEV(1, 10, 0.97), payoff, 1e-5, 1 - known.cev(1, 10, 0.97, 0, 1, 1)[2])


def test_a_put_does_not_mind_when_it_is_absorbed():
    covers(sm.CEV(1, 10, 0.99), P.European(P.put(1), 1), 1e-6, known.cev(1, 10, 0.99, 0, 1, 1)[0])


@pytest.mark.parametrize(
    ("model", "f", "value"),
    [
        (sm.CEV(1, 1, 2), lambda s: s, 2 * norm.cdf(1) - 1),  # a strict local martingale
        (
            sm.Diffusion(lambda t, s: 2 * np.sqrt(np.maximum(s * (1 - s), 0)), 0.3),
            lambda s: s * (1 - s),
            0.21 * np.exp(-4),
        ),
        (
            sm.Diffusion(lambda t, s: s * (0.1 + 2 * (0.4 < t < 0.41)), 100),
            P.call(100),
            known.black(100, 100, np.sqrt(0.054)),
        ),
        (sm.Diffusion(lambda t, s: 8 * s, 100), P.call(100), known.black(100, 100, 8)),
        (sm.Diffusion(lambda t, s: 2 * (s + 50), 100), P.call(100), known.black(150, 150, 2)),
        (sm.BlackScholes(100, 0, 0.05), P.call(100), 100 - 100 * DISCOUNT),
        (sm.Diffusion(lambda t, s: 0, 100, 0.05), P.call(100), 100 - 100 * DISCOUNT),
        (sm.BlackScholes(1, 0.5), lambda s: s**4, np.exp(1.5)),
        (
            MODEL,
            lambda s: 400 * np.maximum(0.05 - abs(s - 103), 0),
            400
            * DISCOUNT
            * known.black(FORWARD, np.array([102.95, 103, 103.05]), 0.2)
            @ [1, -2, 1],
        ),
        (
            sm.BlackScholes(sm.Measure([90, 110]), 0.2),
            P.call(100),
            known.black(np.array([90, 110]), 100, 0.2).mean(),
        ),
    ],
)
def test_unusual_models_and_payoffs(model, f, value):
    covers(model, P.European(f, 1), 1e-4, value)


def test_parity_under_a_smile_that_explodes_far_out():
    model = sm.Diffusion(lambda t, s: s * (0.2 + 0.3 * np.log(s / 100) ** 2), 100, 0.05)
    call, put = sm.price(model, [P.European(f(100), 0.5) for f in (P.call, P.put)])
    assert abs(call.value - put.value + 100 * np.expm1(-0.025)) <= call.error + put.error


def test_a_narrow_corridor_is_not_missed():
    dates, levels = np.array([0.5, 1]), {"lower": 101, "upper": 101.2}
    value = DISCOUNT * known.knock_out(100, 0.2, 0.05, dates, P.call(1), 1, **levels)
    assert value > 1e-3
    covers(MODEL, P.Barrier(P.call(1), dates=dates, **levels), 1e-6, value)


@pytest.mark.parametrize("seed", range(12))
def test_one_grid_in_the_plane_knows_its_error(seed):
    rng, pair = np.random.default_rng(seed), sm.BlackScholes([100, 100], 0.2)
    # Even seeds put the sides of the box along the grid's lines, which is the worst case.
    turn = DiffusionHierarchy(pair, pair.spot, np.ones(1), 1.0).factor / 0.2
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0] if seed % 2 else turn
    lows, power = rng.normal(size=2), rng.uniform(-12, 12)
    highs = lows + rng.uniform(0.12, 0.4, 2)

    def box(s):
        z = (np.log(s / 100) + 0.02) / 0.2 @ turn
        return ((lows < z) & (z < highs)).all(axis=-1)

    for f, value in [
        (box, np.prod(norm.cdf(highs) - norm.cdf(lows))),
        (lambda s: (s[..., 0] / 100) ** power, np.exp(0.02 * power * (power - 1))),
    ]:
        price = sm.price(pair, P.European(f, 1), 0.05)
        assert len(price.levels) == 1
        assert abs(price.value - value) <= price.error


class SquaredMoves(P.Payoff):
    """The sum of the squared moves, over 100."""

    initial = (100.0, 0.0)
    dates = even(1, 3)

    def update(self, i, n, memory, s):
        last, total = memory
        return s, total + (s - last) ** 2 / 100

    def value(self, n, memory, s):
        return memory[1]


def test_the_last_price_is_remembered_under_a_local_volatility():
    # The moves of a martingale add up to its variance, which is vol^2 spot T for this model.
    covers(sm.CEV(100, 2, 0.5), SquaredMoves(), 1e-4, 4)


def test_a_jump_in_the_remembered_price_counts_for_half_its_node():
    times = np.array([0.5, 1])
    hierarchy = DiffusionHierarchy(
        sm.Diffusion(lambda t, s: 20, 100), np.array([100.0]), times, 1e-4
    )
    chain = hierarchy.discretisation(3, SinglePayoff(P.Bermudan(abs, times), ()))
    x = chain.nodes(0).ravel()
    node = x.searchsorted(103)
    mass = norm.pdf(x[node], 100, 20 * np.sqrt(0.5)) * (x[node + 1] - x[node])
    assert chain.roughness_error(0, 1.0 * (x[None] > 103)) == pytest.approx(mass / 2, rel=0.15)
    assert chain.roughness_error(0, np.sin(x[None] / 30)) < 1e-9


def test_memory_on_two_assets_and_on_paths():
    pair, dates = sm.BlackScholes([100, 80], [0.2, 0.3], 0.05, corr=0.5), even(1, 3)
    asian = DISCOUNT * known.asian(100, 0.2, 0.05, dates, 300, known.black) / 3
    covers(pair, P.Asian(P.call(100), dates, on=lambda s: s[..., 0]), 1e-3, asian)
    covers(MODEL, P.Path(lambda a, b, c: np.maximum((a + b + c) / 3 - 100, 0), dates), 1e-3, asian)
    both = known.knock_out(
        100,
        0.2,
        0.05,
        dates[:1],
        lambda s: known.above(s * np.exp(0.05 / 3), 97, 0.2 / 3**0.5),
        1,
        103,
    )
    covers(MODEL, P.Path(lambda a, b, c: (a > 103) & (b > 97), dates), 1e-2, DISCOUNT * both)
    top = DISCOUNT * (known.mean_maximum(100, 0.2, 0.05, 1 / 3, 3) - 100)
    covers(pair, P.Lookback(P.call(100), dates, on=lambda s: s[..., 0]), 1e-3, top)


@pytest.mark.parametrize("model", [MODEL, LOCAL])
def test_greeks_of_a_call(model):
    price = sm.price(model, CALL, 1e-6)
    assert price.delta == pytest.approx(norm.cdf(0.35), abs=1e-6)
    assert price.gamma == pytest.approx(norm.pdf(0.35) / 20, abs=1e-6)
    assert float(price) == price.value


@pytest.mark.parametrize(("corr", "local"), [(0.4, False), (1.0, False), (-0.4, True)])
def test_greeks_of_an_exchange(corr, local):
    model = sm.BlackScholes([100, 90], [0.3, 0.1], corr=corr)
    model = sm.Diffusion(model.sigma, model.x0) if local else model
    width = np.sqrt(0.1 - 0.06 * corr)
    payoff, d = P.European(lambda s: np.maximum(s @ [1, -1], 0), 1), np.log(100 / 90) / width
    price = covers(model, payoff, 2e-3, known.black(100, 90, width))
    assert price.delta == pytest.approx([norm.cdf(d + width / 2), -norm.cdf(d - width / 2)], 1e-3)
    bend = 100 * norm.pdf(d + width / 2) / width * np.outer([1 / 100, -1 / 90], [1 / 100, -1 / 90])
    assert price.gamma == pytest.approx(bend, rel=5e-3)


def test_today_among_the_dates():
    price = sm.price(MODEL, P.Lookback(lambda s, m: m - s, even(1, 3, True)))
    assert (price.delta, price.gamma) == pytest.approx((price.value / 100, 0), abs=1e-5)
    price = sm.price(MODEL, P.Bermudan(P.put(150), [0, 0.5, 1]))
    assert (price.value, price.delta, price.gamma) == pytest.approx((50, -1, 0), abs=1e-8)
    assert sm.price(MODEL, P.Barrier(P.call(90), lower=100, dates=[0, 1])).value == 0
    assert sm.price(MODEL, P.European(P.call(90), 0)).value == 10


@pytest.mark.parametrize(
    "make",
    [
        lambda f, dates: P.European(f, dates[-1]),
        P.Bermudan,
        lambda f, dates: P.Barrier(f, dates=dates, upper=120, knock="in"),
        lambda f, dates: P.Asian(f, dates, fixings=[97, 104]),
        lambda f, dates: P.Lookback(f, dates, fixings=[104]),
        lambda f, dates: P.Lookback(f, dates, of="min"),
    ],
)
def test_a_list_agrees_with_its_members_as_black_boxes(make):
    dates, fs = [0, 0.2, 0.5, 0.6], [P.call(95), P.put(108), P.call(119.9), P.put(97), P.call(95)]
    together = sm.price(MODEL, [make(f, dates) for f in fs], 1e-4)
    for f, price in zip(fs[:4], together, strict=False):
        alone = sm.price(MODEL, make(lambda *x, f=f: f(x[-1]), dates), 1e-4)
        assert abs(price.value - alone.value) <= price.error + alone.error
        assert price.delta == pytest.approx(alone.delta, abs=1e-3)
    assert together[0].value == together[-1].value
    assert sm.price(MODEL, []) == []


def test_a_tolerance_out_of_reach_gives_the_best_value():
    with pytest.raises(sm.ToleranceNotMet, match="out of reach") as caught:
        sm.price(MODEL, CALL, 1e-15)
    best = pickle.loads(pickle.dumps(caught.value)).best  # noqa: S301
    assert abs(best.value - DISCOUNT * known.black(FORWARD, 100, 0.2)) <= best.error < 1e-8
    with pytest.raises(sm.ToleranceNotMet, match=r"payoff\[0\]") as caught:
        sm.price(MODEL, [CALL, CALL], 1e-15)
    assert len(caught.value.best) == 2


@pytest.mark.parametrize(
    ("model", "payoff", "tol", "message"),
    [
        ("Black-Scholes", CALL, 1e-4, "needs a Diffusion"),
        (sm.BlackScholes([1] * 4, 0.2), CALL, 1e-4, "one to three assets"),
        (sm.Diffusion(lambda t, s: 1, norm()), CALL, 1e-4, "continuous law"),
        (MODEL, P.call(100), 1e-4, "needs the payoff's dates"),
        (MODEL, P.Bermudan(P.put(100)), 1e-4, "needs the payoff's dates"),
        (MODEL, P.Asian(P.put(100), [-1, 1]), 1e-4, "in the past"),
        (MODEL, CALL, 0, "tol must be positive"),
        (MODEL, P.European(lambda s: np.log(s - 90), 1), 1e-4, "must be finite"),
        (MODEL, P.Path(lambda *s: sum(s), even(1, 12)), 1e-2, "too large"),
        (sm.BlackScholes([1, 1], 0.2), CALL, 1e-4, "one number a point"),
        (sm.Diffusion(lambda t, s: np.nan, 1), CALL, 1e-4, "must be finite"),
        (
            sm.Diffusion(lambda t, s: np.where(s < 150, 20, np.nan), 100),
            CALL,
            1e-4,
            "beyond about 150",
        ),
    ],
)
def test_refusals(model, payoff, tol, message):
    with pytest.raises(sm.InputError, match=message):
        sm.price(model, payoff, tol)


@pytest.mark.parametrize("seed", range(8))
def test_the_chain_without_memory_agrees_with_the_general_one(seed, monkeypatch):
    monkeypatch.setattr("sparsemc._pricing.from_spot.function_of_mean_jets", lambda *_: None)
    rng = np.random.default_rng(seed)
    dates = np.cumsum(rng.uniform(0.05, 0.5, 5))
    dates[0] *= seed % 2  # today's price counts, in half of the cases
    vol, strike, sign = rng.uniform(0.05, 0.9), rng.uniform(70, 130), (1, -1)[seed % 4 // 2]
    model = sm.BlackScholes(100, vol, lambda t: 0.05 - 0.03 * t, 0.01)
    fixings, f = [95, 108][: seed % 3], (sm.payoffs.call if sign > 0 else sm.payoffs.put)(strike)
    quick = sm.price(model, sm.payoffs.Asian(f, dates, fixings=fixings), 1e-8)
    general = sm.price(
        model, sm.payoffs.Asian(lambda s, mean: f(mean), dates, fixings=fixings), 1e-4
    )
    assert abs(quick.value - general.value) <= general.error
    assert (quick.delta, quick.gamma) == pytest.approx((general.delta, general.gamma), abs=3e-4)
