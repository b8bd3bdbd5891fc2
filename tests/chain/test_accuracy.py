"""Default chains are right on long paths and several assets, or they say that they are not."""

import itertools
import re

import chain_sweep
import numpy as np
import pytest

import sparsemc as sm

coarse = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")


def exchange(s):
    return np.maximum(s[..., 0] - s[..., 1], 0)


def call_on_first(strike):
    return lambda s: np.maximum(s[..., 0] - strike, 0)


PAIR = sm.BlackScholes([100, 100], [0.3, 0.3], corr=0.9)
# Each model, the matched scheme's tolerance, and payoffs with their values by Sobol points.
HARD = {
    "volatile": (sm.BlackScholes(100, 0.5).euler(5, 60), 0.005, {sm.payoffs.put(100): 42.797}),
    "pair": (PAIR.euler(5, 60), 0.005, {exchange: 11.969, call_on_first(100): 26.361}),
    "three": (
        sm.BlackScholes([100] * 3, [0.25] * 3, corr=0.5).euler(1, 12),
        0.01,
        {exchange: 9.972},
    ),
    "sabr": (
        chain_sweep.sabr(0.5, 0.5, 0.5, 0.4, 0).euler(2, 24),
        0.01,
        {call_on_first(0.5): 0.19649},
    ),
}


@coarse
@pytest.mark.parametrize(
    ("name", "grids", "scheme"),
    [
        *itertools.product(HARD, ["fixed"], ["dual", "matched"]),
        *itertools.product(["volatile", "pair", "sabr"], [None], ["dual", "matched"]),
        ("three", None, "matched"),
    ],
)
def test_hard_models_at_the_default_size(name, grids, scheme):
    model, tolerance, values = HARD[name]
    chain = sm.build_chain(model, scheme=scheme, grids=grids)
    assert chain.martingale_defect < 1e-11
    for payoff, value in values.items():
        allowed = tolerance if scheme == "matched" else 0.15
        assert chain.expect(payoff) == pytest.approx(value, rel=allowed)
    if name != "sabr":  # whose Euler scheme does step below 0
        assert min(grid.min() for grid in chain.grids) > 0


@pytest.mark.parametrize("seed", chain_sweep.quick_seeds(30))
def test_a_drawn_model_is_close_or_warns_or_is_refused(seed):
    case = chain_sweep.draw(seed)
    assert chain_sweep.judge(case).verdict != "wrong", case.name


def euler_covariance(spots, vols, corr, horizon, steps):
    """The covariance of the Euler scheme of Black-Scholes, in closed form."""
    rates = np.outer(vols, vols) * corr * horizon / steps
    return np.outer(spots, spots) * ((1 + rates) ** steps - 1)


def last_covariance(chain):
    law = chain.marginal(-1)
    points = law.points.reshape(len(law), -1)
    return np.atleast_2d(np.cov(points.T, aweights=law.weights, bias=True))


@coarse
@pytest.mark.parametrize("scheme", ["dual", "primal"])
@pytest.mark.parametrize("size", [20, 60])
def test_excess_variance_on_a_line(scheme, size):
    chain = sm.build_chain(sm.BlackScholes(100, 0.3).euler(2, 24), size, scheme=scheme)
    ratio = last_covariance(chain) / euler_covariance([100], [0.3], 1, 2, 24)
    assert chain.excess_variance == pytest.approx(abs(ratio.item() - 1), rel=1e-6)


@coarse
def test_excess_variance_is_that_of_the_worst_direction():
    model = sm.BlackScholes([100, 5], [0.2, 0.4], corr=0.8)
    chain = sm.build_chain(model.euler(1, 6), 300)
    exact = euler_covariance([100, 5], [0.2, 0.4], np.array([[1, 0.8], [0.8, 1]]), 1, 6)
    ratios = np.linalg.eigvals(np.linalg.solve(exact, last_covariance(chain))).real
    assert chain.excess_variance == pytest.approx(np.abs(ratios - 1).max(), rel=1e-6)


def test_a_chain_of_your_own_has_no_excess_variance():
    assert sm.Chain([[100], [90, 110]], [[[0.5, 0.5]]]).excess_variance is None


@pytest.mark.parametrize(
    ("model", "size"), [(sm.BlackScholes(100, 0.2).euler(1, 52), 30), (PAIR.euler(1, 6), 150)]
)
def test_a_poor_chain_warns_and_its_remedies_work(model, size):
    with pytest.warns(sm.AccuracyWarning, match='scheme="matched"') as caught:
        chain = sm.build_chain(model, size)
    message = str(caught[0].message)
    assert f"{chain.excess_variance:.1%}" in message
    assert caught[0].filename == __file__
    suggested = int(re.search(r"size=(\d+)", message)[1])
    assert sm.build_chain(model, suggested).excess_variance < 0.05


def test_a_matched_chain_warns_of_unmatched_mass():
    with pytest.warns(sm.AccuracyWarning, match="could not be matched"):
        sm.build_chain(PAIR.euler(1, 24), 16, scheme="matched")


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (sm.BlackScholes(100, 0.2).euler(1, 252), "dual"),
        (sm.CEV(100, 4, 0.5).euler(5, 60), "matched"),
        (sm.BlackScholes([100, 90], [0.2, 0.3], corr=0.5).euler(1, 4), "dual"),
    ],
)
def test_a_good_chain_is_silent(model, scheme):
    assert sm.build_chain(model, scheme=scheme).excess_variance < 0.03
