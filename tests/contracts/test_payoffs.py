"""Backward induction against sums over every path."""

import tracemalloc
from itertools import product

import numpy as np
import pytest

import sparsemc as sm
from sparsemc import payoffs as P

# Some of these chains are coarse on purpose. test_accuracy.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

TIMES = [0, 0.1, 0.3, 0.7, 1]


def random_chain(shape):
    rng, sizes = np.random.default_rng(len(shape)), [2, 3, 4, 3, 5]
    grids = [rng.uniform(80, 120, (size, *shape)) for size in sizes]
    matrices = [rng.dirichlet(np.ones(sizes[k + 1]), sizes[k]) for k in range(4)]
    return sm.Chain(grids, matrices, [0.3, 0.7], times=TIMES, rate=0.1, dividend=0.03)


def every_path(chain, priced=True):
    """Prices ``(5, paths, ...)`` and probabilities."""
    states = np.array(list(product(*map(range, map(len, chain.grids))))).T
    weights = chain.marginal(0).weights[states[0]]
    for k, matrix in enumerate(chain.transitions):
        weights = weights * matrix.toarray()[states[k], states[k + 1]]
    growth = np.exp(0.07 * priced * chain.times)
    return np.array([chain.grids[k][states[k]] * growth[k] for k in range(5)]), weights


class Cliquet(P.Payoff):
    initial, smooth = (1.0, 0.0), 1

    def update(self, i, n, memory, s):
        return s, memory[1] + (np.clip(s / memory[0] - 1, -0.05, 0.1) if i else 0)

    def value(self, n, memory, s):
        return np.maximum(memory[1], 0)


def first(s):
    return s[..., 0]


def basket(s):
    return s.mean(axis=-1)


SCALAR = [
    (P.put(104), 1, lambda s: P.put(104)(s[4])),
    (P.European(np.sqrt, 0.1 + 0.2), 0.3, lambda s: np.sqrt(s[2])),
    (P.European(lambda s: 3, 0), 0, lambda s: 3 + 0 * s[0]),
    (P.Barrier(np.sqrt, lower=90), 1, lambda s: np.sqrt(s[4]) * (s.min(axis=0) > 90)),
    (
        P.Barrier(P.call(90), lower=90, upper=115, dates=[0.1, 0.7], knock="in"),
        0.7,
        lambda s: P.call(90)(s[3]) * (np.abs(s[[1, 3]] - 102.5).max(axis=0) >= 12.5),
    ),
    (P.Asian(P.call(100), TIMES), 1, lambda s: P.call(100)(s.mean(axis=0))),
    (
        P.Asian(lambda s, a: abs(s - a), [0.3, 1], fixings=[90, 97]),
        1,
        lambda s: abs(s[4] - (187 + s[2] + s[4]) / 4),
    ),
    (P.Lookback(lambda s, m: m - s), 1, lambda s: s.max(axis=0) - s[4]),
    (
        P.Lookback(P.put(99), [0.3, 1], of="min", fixings=[95, 105]),
        1,
        lambda s: 99 - s[[2, 4]].min(axis=0).clip(max=95),
    ),
    (P.ForwardStart(lambda a, b: abs(b / a - 1), 0.1, 0.7), 0.7, lambda s: abs(s[3] / s[1] - 1)),
    (P.Path(lambda *s: np.median(s, axis=0)), 1, lambda s: np.median(s, axis=0)),
    (Cliquet(), 1, lambda s: np.clip(s[1:] / s[:-1] - 1, -0.05, 0.1).sum(axis=0).clip(min=0)),
]
VECTOR = [
    (P.Barrier(first, upper=110, on=basket), 1, lambda s: first(s[4]) * (basket(s).max(0) < 110)),
    (P.Asian(P.put(103), TIMES[1:], on=basket), 1, lambda s: P.put(103)(basket(s[1:]).mean(0))),
    (P.Lookback(lambda s, m: m * s[..., 1], on=first), 1, lambda s: first(s).max(0) * s[4, :, 1]),
    (
        P.Path(lambda a, b, c: first(a) * b[..., 1] / basket(c), [0, 0.3, 1]),
        1,
        lambda s: first(s[0]) * s[2, :, 1] / basket(s[4]),
    ),
]


@pytest.mark.parametrize(
    ("shape", "payoff", "expiry", "on_paths"),
    [((), *case) for case in SCALAR] + [((2,), *case) for case in VECTOR],
)
def test_payoffs_are_sums_over_paths(shape, payoff, expiry, on_paths):
    chain = random_chain(shape)
    paths, weights = every_path(chain)
    expected = np.exp(-0.1 * expiry) * weights @ on_paths(paths)
    assert chain.price(payoff) == pytest.approx(expected, rel=1e-13)
    assert chain.value_functions(payoff).exact
    paths, weights = every_path(chain, priced=False)
    assert chain.expect(payoff) == pytest.approx(weights @ on_paths(paths), rel=1e-13)


def test_a_bermudan_is_the_best_stopping_rule():
    chain, f = random_chain(()), P.put(110)
    paths, weights = every_path(chain)
    paid = np.exp(-0.1 * chain.times)[:, None] * f(paths)
    found = chain.value_functions(P.Bermudan(f, [0.1, 0.3, 1]))

    def worth(early, late):
        now = np.isclose(paths[1, :, None], found.prices[0][early]).any(axis=1)
        later = np.isclose(paths[2, :, None], found.prices[1][late]).any(axis=1)
        return weights @ np.where(now, paid[1], np.where(later, paid[2], paid[4]))

    rules = np.array(list(product([False, True], repeat=7)))
    assert found.value == pytest.approx(max(worth(rule[:3], rule[3:]) for rule in rules))
    assert found.value == pytest.approx(worth(*found.exercise[:2]))
    assert found.values[2] == pytest.approx(f(found.prices[2]))


def test_touching_counts():
    walk = sm.build_chain(sm.ARCH(lambda k, x: 0.1, 0, 3), noise=sm.Rademacher())
    assert walk.expect(P.Barrier(lambda x: 1, upper=0.3, knock="in")) == 1 / 8


def test_an_interpolated_mean_converges_to_the_exact_one():
    chain = sm.build_chain(sm.BlackScholes(100, 0.3).euler(1, 4), 40, noise=sm.TruncatedGaussian(4))
    exact = chain.expect(P.Path(lambda *s: P.call(100)(sum(s) / 5)))
    asian = P.Asian(P.call(100), chain.times)
    assert not chain.value_functions(asian).exact
    assert chain.expect(asian) == pytest.approx(exact, abs=2e-4)
    assert chain.expect(asian, resolution=40**3) == pytest.approx(exact, abs=1e-12)


def test_a_long_asian_holds_one_table():
    chain = sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 250), 100)
    tracemalloc.start()
    value = chain.expect(P.Asian(lambda s, mean: mean, chain.times))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == pytest.approx(100, rel=1e-9)
    assert peak < 50 * 100 * 400 * 8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: P.European(np.sqrt, 0.5), "the nearest are 0.3 and 0.7"),
        (lambda: P.Asian(P.call(1)), "needs its dates"),
        (lambda: P.Asian(lambda mean: mean, [1]), "must take 2 arguments"),
        (lambda: P.Path(lambda a, b: a), "must take 5 arguments"),
        (lambda: P.Bermudan(np.sqrt, [1, 0]), "increasing"),
        (lambda: P.Barrier(np.sqrt), "lower, upper or both"),
        (lambda: P.Lookback(lambda s, m: np.log(m - s)), "-inf at .* with the memory"),
        (lambda: lambda s: np.max(s - 100, 0), "one number a point"),
    ],
)
def test_bad_payoffs(make, message):
    with pytest.raises(sm.InputError, match=message):
        random_chain(()).price(make())


def test_refusals_that_depend_on_the_chain():
    with pytest.raises(sm.InputError, match="needs on="):
        random_chain((2,)).price(P.Lookback(P.call(1)))
    with pytest.raises(sm.InputError, match="one number a point"):
        random_chain((2,)).price(P.call(1))
    with pytest.raises(sm.InputError, match=r"1e\+24 paths"):
        sm.build_chain(sm.BlackScholes(1, 0.2).euler(1, 12), 100).price(P.Path(lambda *s: s[0]))
