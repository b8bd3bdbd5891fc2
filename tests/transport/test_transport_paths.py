"""Transport over many dates and assets, with every kind of term, against the program on paths."""

import numpy as np
import pytest
from transport_twins import (
    all_paths,
    check,
    lognormal,
    midpoints,
    model_drift,
    path_program,
    random_marginals,
    trapezoid,
)

import sparsemc as sm
from sparsemc._numerics.lp.arrow import BlockArrowCholesky
from sparsemc._transport.solvers import ordering

P = sm.payoffs


def agree(marginals, payoff, values, twin=None, **terms):
    """Both bounds, checked against the twin and by their own certificates."""
    twin = twin or {}
    found = sm.mot_bounds(marginals, payoff, **terms)
    for sign, bound in (-1, found.lower), (1, found.upper):
        expected = sign * path_program(marginals, sign * values, **twin)
        assert bound.value == pytest.approx(expected, abs=1e-7)
        check(bound, marginals, payoff, values, twin.get("allowed", True))
        assert model_drift(bound.model) <= terms.get("drift", 0) + 1e-11
    return found


class Variance(P.Payoff):
    """A call on the realised variance."""

    initial, smooth = (0.0, 0.0), 1

    def update(self, i, n, memory, s):
        return s, memory[1] + (i > 0) * (s - memory[0]) ** 2

    def value(self, n, memory, s):
        return np.maximum(memory[1] - 0.5, 0)


CONTRACTS = {
    "asian": (P.Asian(P.call(10)), lambda x: np.maximum(x.mean(axis=0) - 10, 0)),
    "floating": (P.Asian(lambda s, a: abs(s - a), [1, 3]), lambda x: abs(x[3] - x[1]) / 2),
    "lookback": (P.Lookback(lambda s, m: m - s), lambda x: x.max(axis=0) - x[-1]),
    "minimum": (
        P.Lookback(P.put(10), [0, 2], of="min"),
        lambda x: (10 - x[::2].min(axis=0)).clip(0),
    ),
    "barrier": (
        P.Barrier(P.call(9), upper=10.3),
        lambda x: (x[-1] - 9).clip(0) * (x < 10.3).all(axis=0),
    ),
    "forward": (P.ForwardStart(lambda a, b: np.sin(a * b), 0, 2), lambda x: np.sin(x[0] * x[2])),
    "european": (P.European(P.call(10), 2), lambda x: np.maximum(x[2] - 10, 0)),
    "plain": (
        lambda a, b, c, d: np.cos(a * d) * (b > c),
        lambda x: np.cos(x[0] * x[3]) * (x[1] > x[2]),
    ),
    "own": (Variance(), lambda x: ((np.diff(x, axis=0) ** 2).sum(axis=0) - 0.5).clip(0)),
}


@pytest.mark.parametrize("name", CONTRACTS)
def test_every_payoff_matches_the_program_on_paths(name):
    marginals = random_marginals(np.random.default_rng(len(name)), [2, 4, 5, 6])
    payoff, formula = CONTRACTS[name]
    agree(marginals, payoff, formula(np.array(all_paths(marginals)[1])))


def test_published_and_computed_values():
    found = sm.mot_bound(
        [midpoints(-1, 1, 120), midpoints(-2, 2, 240)],
        lambda x, y: (y - x) ** 3,
        "lower",
        allowed=lambda x, y: y >= x - 1.5 - 1e-12,
    )
    assert found.value == pytest.approx(-0.673153744278, abs=1e-9)  # Bayraktar and Zhang
    touch = [sm.Measure([0.5]), sm.FreeDate(np.linspace(0, 1, 21)), sm.Measure([0, 1])]
    found = sm.mot_bounds(touch, P.Lookback(lambda s, m: m >= 0.75))  # Brown, Hobson and Rogers
    assert [found.lower.value, found.upper.value] == pytest.approx([1 / 2, 2 / 3], abs=1e-9)
    laws = [trapezoid(half, 2, 10) for half in range(1, 11)]
    for name, ends in (
        ("asian", [0.3604497354, 0.4802038240]),
        ("lookback", [0.5739463083, 0.9649140212]),
    ):
        found = sm.mot_bounds(laws[:3], CONTRACTS[name][0])
        assert [found.lower.value, found.upper.value] == pytest.approx(ends, abs=1e-9)
    assert sm.mot_bound(laws, CONTRACTS["lookback"][0]).value == pytest.approx(4.2703115, abs=1e-7)


def test_published_values_for_two_assets():
    start = sm.Measure([8, 10, 12])
    marginals = [(start, start), (sm.Measure([7, 9, 11, 13]), sm.Measure([4, 7, 10, 13, 16]))]
    payoff = P.Asian(P.call(10), on=lambda s: s.mean(axis=-1))
    found = agree(marginals, payoff, (np.mean(all_paths(marginals)[1], axis=(0, 2)) - 10).clip(0))
    assert [found.lower.value, found.upper.value] == pytest.approx([0.25, 1.011111111])  # Sester
    marginals = [(trapezoid(2, 5), trapezoid(1, 5)), (trapezoid(3, 5), trapezoid(3, 5))]
    found = sm.mot_bounds(marginals, lambda x, y: np.maximum(y.sum(axis=-1), 0))
    assert [found.lower.value, found.upper.value] == pytest.approx([0.25, 1.5])  # Eckstein


@pytest.mark.parametrize(
    ("seed", "sizes", "d"), [(0, [5, 12], 2), (1, [2, 5, 8], 2), (2, [6, 14], 3)]
)
def test_joint_marginals(seed, sizes, d):
    marginals = random_marginals(np.random.default_rng(seed), sizes, d)

    def payoff(*path):
        return np.sin((path[0] * path[-1]).sum(axis=-1)) + path[1].max(axis=-1)

    agree(marginals, payoff, payoff(*all_paths(marginals)[1]))
    marginals[-1] = tuple(
        sm.Measure(axis, marginals[-1].weights) for axis in marginals[-1].points.T
    )
    if len(sizes) == d == 2:
        agree(marginals, payoff, payoff(*all_paths(marginals)[1]))


@pytest.mark.parametrize("seed", range(4))
def test_free_dates_forbidden_moves_and_constraints(seed):
    first, last = random_marginals(np.random.default_rng(seed), [3, 7])
    free = sm.FreeDate(np.append(first.points, last.points))
    marginals = [free, first, free, last] if seed % 2 else [first, free, free, last]
    x = np.array(all_paths(marginals)[1])
    payoff, formula = CONTRACTS["lookback"]
    quotes, constraints = [], []
    for name, spread in ("european", 0), ("barrier", 0.02):
        ends = sm.mot_bounds(marginals, CONTRACTS[name][0], constraints=constraints)
        middle = (ends.lower.value + ends.upper.value) / 2
        quotes.append((CONTRACTS[name][1](x), middle - spread, middle + spread))
        constraints.append(sm.Constraint(CONTRACTS[name][0], bid=quotes[-1][1], ask=quotes[-1][2]))
    found = agree(marginals, payoff, formula(x), {"quotes": quotes}, constraints=constraints)
    hedge = found.upper.hedge
    options = sum(
        m.weights @ pays[m.points.argsort().argsort()] if isinstance(m, sm.Measure) else pays[0]
        for m, pays in zip(marginals, hedge.static, strict=True)
    )
    traded = sum(
        n * (ask if n > 0 else bid)
        for n, (_, bid, ask) in zip(hedge.positions, quotes, strict=True)
    )
    assert options + traded == pytest.approx(hedge.cost, abs=1e-10)
    rules = [None, lambda a, b: abs(b - a) < 0.4, None]
    agree(marginals, payoff, formula(x), {"allowed": abs(x[2] - x[1]) < 0.4}, allowed=rules)


@pytest.mark.parametrize("d", [None, 2])
def test_sampled_marginals_with_a_relaxed_martingale_condition(d):
    rng = np.random.default_rng(5)
    marginals = [sm.Measure(rng.normal(size=(6, d) if d else 6) * s) for s in (1, 1.1, 1.5)]

    def payoff(a, b, c):
        return np.abs(c - a).reshape(len(a), -1).max(axis=1)

    with pytest.raises(sm.NotInConvexOrder):
        sm.mot_bounds(marginals, payoff)
    drift = 2.0 if d else 0.9
    agree(marginals, payoff, payoff(*all_paths(marginals)[1]), {"drift": drift}, drift=drift)
    with pytest.raises(sm.NoModelFits, match="more drift"):
        sm.mot_bounds(marginals, payoff, drift=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_right_to_stop(seed):
    marginals = random_marginals(np.random.default_rng(seed), [3, 5, 6])
    prices = all_paths(marginals)[1]
    bound = sm.mot_bound(marginals, P.Bermudan(lambda s: np.sin(3 * s)))
    assert bound.value == pytest.approx(
        path_program(marginals, np.sin(3 * np.array(prices))), abs=1e-8
    )
    earned, before = 0, np.zeros(len(bound.model.grids[0]))
    for k, points in enumerate(bound.model.grids):
        assert (bound.hedge(*prices, exercise=k) >= np.sin(3 * prices[k]) - 1e-13).all()
        stopped = bound.model.marginal(k).weights * (bound.stopped[k] if k < 2 else 1)
        earned += (stopped - before) @ np.sin(3 * points)
        before = stopped @ bound.model.transitions[min(k, 1)] if k < 2 else None
    assert earned == pytest.approx(bound.value, abs=1e-9)
    with pytest.raises(sm.InputError, match="only the upper bound"):
        sm.mot_bounds(marginals, P.Bermudan(P.put(10)))


@pytest.mark.parametrize(
    ("payoff", "formula", "sampled"),
    [
        (P.Asian(P.call(100)), lambda x: (x.mean(axis=0) - 100).clip(0), False),
        (P.Asian(lambda s, a: abs(a - 101)), lambda x: abs(x.mean(axis=0) - 101), True),
        (P.Lookback(P.call(105)), lambda x: (x.max(axis=0) - 105).clip(0), False),
    ],
)
@pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")
def test_merged_memories_keep_valid_bounds(payoff, formula, sampled):
    marginals = [lognormal(vol, 8) for vol in (0.1, 0.15, 0.2, 0.25)]
    values, exact = formula(np.array(all_paths(marginals)[1])), sm.mot_bounds(marginals, payoff)
    assert exact.upper.exact_memory
    gaps = []
    for states in 24, 56:
        rough = sm.mot_bounds(marginals, payoff, max_states=states)
        for sign, bound, true in (-1, rough.lower, exact.lower), (1, rough.upper, exact.upper):
            assert (bound.exact_memory, bound.sampled) == (False, sampled)
            assert -1e-9 <= sign * (bound.value - true.value) <= bound.gap
            check(bound, marginals, payoff, values, gap=20)
        gaps.append(rough.lower.gap + rough.upper.gap)
    assert gaps[1] < gaps[0]


def test_constraints_that_no_model_meets_raise_with_the_arbitrage():
    marginals = [trapezoid(1, 2), sm.FreeDate(np.linspace(-2, 2, 9)), trapezoid(2, 2)]
    harmless = sm.Constraint(P.European(np.cos, 1), ask=5)
    dear = sm.Constraint(P.European(P.call(0), 1), bid=0.6)
    with pytest.raises(sm.NoModelFits, match=r"trades the constraints 1\.") as caught:
        sm.mot_bound(marginals, P.Lookback(P.call(0)), constraints=[harmless, dear])
    arbitrage = caught.value.arbitrage
    assert arbitrage.cost < 0
    assert arbitrage.positions[1] < 0
    assert arbitrage(*all_paths(marginals)[1]).min() >= -1e-12
    with pytest.raises(sm.NoModelFits) as caught:
        sm.mot_bound(marginals[::2], lambda x, y: x * y, allowed=lambda x, y: abs(y - x) < 0.6)
    x, y = all_paths(marginals[::2])[1]
    assert (
        caught.value.arbitrage(x, y)[abs(y - x) < 0.6].min() >= -1e-12 > caught.value.arbitrage.cost
    )


def test_a_chain_gives_its_marginals_and_times():
    with pytest.warns(sm.AccuracyWarning):  # so coarse a chain is a martingale all the same
        chain = sm.build_chain(sm.BlackScholes(100, 0.3).euler(1, 4), 16)
    payoff = P.Lookback(P.call(100), [0.25, 0.5, 1])
    found = sm.mot_bounds(chain, payoff)
    assert found.lower.value < chain.expect(payoff) < found.upper.value
    assert max(found.lower.gap, found.upper.gap) < 1e-7
    assert found.upper.model.expect(payoff) == pytest.approx(found.upper.value, abs=1e-7)


def test_errors_name_the_dates_the_path_and_the_size():
    laws = [trapezoid(1, 1), trapezoid(3, 1), trapezoid(2, 1)]
    with pytest.raises(sm.NotInConvexOrder) as caught:
        sm.mot_bound([(laws[0], law) for law in laws], lambda a, b, c: a[:, 0])
    assert caught.value.dates == (1, 2)
    wide, narrow = (sm.Measure(np.outer(law.points, [0, 1]), law.weights) for law in laws[1:])
    assert wide.expect(caught.value.witness) > narrow.expect(caught.value.witness)
    laws = [trapezoid(half, 1) for half in (1, 2, 3)]
    with pytest.raises(sm.InputError, match="the payoff is nan at -1, -2, -3;"):
        sm.mot_bound(laws, P.Asian(lambda s, a: np.sqrt(a + 1.9)))
    rises = sm.mot_bound(laws[:2], lambda x, y: np.sqrt(y - x + 2), allowed=lambda x, y: y >= x - 2)
    assert rises.gap < 1e-8
    with pytest.raises(sm.InputError, match=r"1e\+12 states"):
        sm.mot_bound([midpoints(0, 1, 1000)] * 5, lambda *path: path[0])
    with pytest.raises(sm.InputError, match="no path"):
        sm.mot_bound(laws, P.European(abs), allowed=lambda x, y: y > 9)


@pytest.mark.parametrize("name", ["lookback", "minimum", "forward", "plain", "barrier"])
def test_families_of_states_are_factored_apart(name, monkeypatch):
    marginals = random_marginals(np.random.default_rng(3), [4, 7, 9, 10])
    payoff, formula = CONTRACTS[name]
    values = formula(np.array(all_paths(marginals)[1]))
    by_date = sm.mot_bound(marginals, payoff)

    def by_family(network):
        return ordering._order_by_labels(network, ordering._family_labels(network), 4)

    monkeypatch.setattr("sparsemc._transport.problem.has_one_state_per_price", lambda _: False)
    monkeypatch.setattr("sparsemc._transport.solvers.master.order_rows", by_family)
    monkeypatch.setattr("sparsemc._transport.solvers.solve._SMALL_ROWS", 0)
    monkeypatch.setattr(
        "sparsemc._transport.solvers.solve._Search._finish_by_simplex", lambda *_: None
    )
    found = sm.mot_bound(marginals, payoff)
    assert found.value == pytest.approx(by_date.value, abs=1e-7)
    check(found, marginals, payoff, values, gap=1e-7)


@pytest.mark.parametrize("cuts", [[0, 9], [0, 4, 9], [0, 2, 5, 6, 9], [0, 3, 6, 7, 8, 9]])
def test_a_factor_in_blocks_solves_the_whole_system(cuts):
    rng, arrow = np.random.default_rng(0), BlockArrowCholesky(cuts)
    block = np.searchsorted(cuts, np.arange(9), side="right")
    for reach in 1, 0:  # with links between the blocks, and then with none
        kept = (block[:, None] - block <= reach) | (block[:, None] == block[-1])
        lower = np.tril(rng.normal(size=(9, 9)) * kept) + 9 * np.eye(9)
        arrow.clear()
        arrow.matrix += lower
        assert arrow.factor()
        x = arrow.solve(right := rng.normal(size=9))
        assert (lower + np.tril(lower, -1).T) @ x == pytest.approx(right, abs=1e-12)
