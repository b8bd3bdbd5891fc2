"""The parts of transport, each against a direct calculation."""

import numpy as np
import pytest
from scipy.optimize import linprog
from transport_twins import all_paths, path_program, random_marginals

import sparsemc as sm
from sparsemc._base.errors import NumericalError
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.dense_transport import central_flow
from sparsemc._transport import envelope
from sparsemc._transport.assemble import Restrictions, assemble
from sparsemc._transport.dates import checked_dates, first_couplings
from sparsemc._transport.flow import audit, markov_flow
from sparsemc._transport.interval_automaton import IntervalAutomaton
from sparsemc._transport.states import merge_close_values, rank_rows
from sparsemc._transport.superhedge import build_superhedge, recheck

P = sm.payoffs


def network_of(marginals, payoff):
    automaton = IntervalAutomaton(payoff, np.arange(float(len(marginals))), (), True)
    restrictions = Restrictions([None] * (len(marginals) - 1), np.empty((0, 2)), 0, None)
    return assemble(checked_dates(marginals), [automaton], restrictions).network


def test_rows_are_ranked_as_numpy_ranks_them():
    rows = np.random.default_rng(0).integers(3, size=(40, 3))
    _, first, ranks = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_equal(rank_rows(list(rows.T), 40), (ranks.ravel(), first))


def test_values_are_merged_only_within_a_group_and_only_if_too_many():
    values = np.array([0.1 + 0.2, 0.3, 0.3, 0.4])
    ranks, lossy = merge_close_values(np.array([0, 0, 1, 1]), values, np.ones(4), 10)
    assert (ranks.tolist(), lossy) == ([0, 0, 1, 2], False)

    groups = np.arange(2).repeat(500)
    values = np.tile(np.linspace(-4, 4, 500), 2)
    ranks, lossy = merge_close_values(groups, values, np.exp(-(values**2) / 2), 40)
    assert lossy
    assert 38 <= ranks.max() + 1 <= 42
    assert ranks[499] < ranks[500]
    widths = np.bincount(ranks[:500])
    assert widths[0] > 2 * widths[len(widths) // 2]  # narrow where the mass is


def test_a_range_of_memories_pays_from_its_least_to_its_most():
    automaton = IntervalAutomaton(P.Asian(P.put(10)), np.arange(3.0), (), True)
    grid = np.array([[8.0], [12.0]])
    ranges = [np.array([9.0]), np.array([11.0])]
    low, high = automaton.advance(1, ranges, grid).memory
    assert (low.tolist(), high.tolist()) == ([[17, 21]], [[19, 23]])

    least, most = automaton.advance(2, [np.array([16.0]), np.array([19.0])], grid).paid
    assert least[0] == pytest.approx([1, 0])
    assert most[0] == pytest.approx([2, 2 / 3])
    assert not automaton.sampled


@pytest.mark.parametrize("assets", [1, 2, 3])
def test_the_capital_is_the_concave_envelope(assets):
    rng = np.random.default_rng(assets)
    y = rng.normal(size=(assets, 30))
    y = np.ascontiguousarray(y[:, y[0].argsort()])
    x = rng.dirichlet(np.ones(30), 5) @ y.T
    owed = rng.normal(size=(5, 30))
    inputs = owed, np.arange(5), np.ones((1, 30), bool), np.zeros(5, np.int64), x, y, 0, 5
    holdings = np.zeros((5, assets))
    values = np.empty(5)
    find = envelope.line_holdings if assets == 1 else envelope.space_holdings
    find(*inputs, np.full(assets, 1e3), holdings, np.full((5, assets + 1), -1))
    envelope.capitals(*inputs, holdings, values)
    for price, w, value in zip(x, owed, values, strict=True):
        best = linprog(-w, A_eq=np.vstack([np.ones(30), y]), b_eq=[1, *price])
        assert value == pytest.approx(-best.fun, abs=1e-9)


def test_any_positions_give_a_bound_and_the_recheck_sees_missing_capital():
    rng = np.random.default_rng(0)
    marginals = random_marginals(rng, [3, 4, 6])
    network = network_of(marginals, P.Lookback(P.call(10)))
    optimum = path_program(marginals, (np.max(all_paths(marginals)[1], axis=0) - 10).clip(0))
    hedge = build_superhedge(network, rng.normal(size=len(network.market.rhs)), 100)
    recheck(network, hedge)
    assert hedge.cost >= optimum

    hedge.values[-1][0] -= 1e-9
    with pytest.raises(NumericalError, match="failed its recheck"):
        recheck(network, hedge)


def test_an_audit_prices_a_flow_and_sees_a_leak():
    marginals = random_marginals(np.random.default_rng(0), [3, 4, 6])
    network = network_of(marginals, P.European(np.square))
    flow, _ = markov_flow(network, first_couplings(checked_dates(marginals)))
    checked = audit(network, flow)
    assert checked.most == checked.least == pytest.approx(marginals[-1].expect(np.square))
    assert checked.defect < 1e-14

    flow.masses[1][0] += 1e-6
    assert audit(network, flow).defect >= 0.99e-6


def test_the_dense_interior_point_method_reaches_the_optimum():
    rng = np.random.default_rng(0)
    mu, nu = marginals = random_marginals(rng, [5, 9])
    cost = rng.normal(size=(5, 9))
    x, p, y, q = mu.points - 10, mu.weights.copy(), nu.points - 10, nu.weights.copy()
    flow, _ = central_flow(cost, x, p, y, q, 1e-9, Deadline())
    assert (cost * flow).sum() == pytest.approx(-path_program(marginals, -cost.ravel()), abs=1e-7)
    assert flow.sum(axis=0) == pytest.approx(q, abs=1e-7)
    assert flow @ y == pytest.approx(p * x, abs=1e-7)
