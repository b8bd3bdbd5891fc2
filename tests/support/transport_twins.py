"""Martingale transport with a variable a path, and a check of every certificate."""

import copy
import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import ndtr, ndtri

import sparsemc as sm


def midpoints(low, high, count):
    return sm.Measure(low + (high - low) * (np.arange(count) + 0.5) / count)


def trapezoid(half, steps, centre=0):
    weights = np.ones(2 * half * steps + 1)
    weights[[0, -1]] = 0.5
    return sm.Measure(centre + np.linspace(-half, half, len(weights)), weights / weights.sum())


def lognormal(vol, count):
    return sm.Measure(100 * count * np.diff(ndtr(ndtri(np.arange(count + 1) / count) - vol)))


def random_marginals(rng, sizes, d=None):
    """Measures in convex order, as conditional means of the last."""
    points = 10 + rng.normal(size=(sizes[-1], d) if d else sizes[-1])
    laws = [sm.Measure(points, rng.dirichlet(np.ones(sizes[-1])))]
    for size in sizes[-2::-1]:
        plan = rng.dirichlet(np.full(size, 0.5), len(laws[0])).T * laws[0].weights
        masses = plan.sum(axis=1)
        laws.insert(0, sm.Measure((plan / masses[:, None]) @ laws[0].points, masses))
    return laws


def grid(marginal):
    if isinstance(marginal, tuple):
        return np.array(list(itertools.product(*(law.points for law in marginal))))
    return marginal.points


def all_paths(marginals):
    """Each date's node on every path, and its price."""
    grids = [grid(marginal) for marginal in marginals]
    nodes = np.indices([len(points) for points in grids]).reshape(len(grids), -1)
    return nodes, [points[at] for points, at in zip(grids, nodes, strict=True)]


def indicators(labels):
    return (np.unique(labels)[:, None] == labels).astype(float)


def path_program(marginals, rewards, quotes=(), allowed=None, drift=0):
    """The largest mean reward, or None. With a row of rewards a date, the holder picks one."""
    nodes, prices = all_paths(marginals)
    rewards = np.atleast_2d(rewards)
    choice = np.arange(len(rewards)).repeat(nodes.shape[1])
    nodes, prices = (
        np.tile(nodes, len(rewards)),
        [np.concatenate([x] * len(rewards)) for x in prices],
    )
    equal, rhs, drifts, history = [np.ones((1, len(choice)))], [[1]], [], 0
    for k, marginal in enumerate(marginals):
        laws = marginal if isinstance(marginal, tuple) else [marginal]
        places = np.unravel_index(nodes[k], [len(law.points) for law in laws])
        for law, at in zip(laws, places, strict=True):
            if isinstance(law, sm.Measure):
                equal.append(indicators(at))
                rhs.append(law.weights)
        history = history * (nodes[k].max() + 1) + nodes[k]
        if k + 1 < len(marginals):
            known = indicators(history * (k + 2) + np.minimum(choice, k + 1))
            moves = (prices[k + 1] - prices[k]).reshape(len(choice), -1)
            drifts.append(np.vstack([known * move for move in moves.T]))
    step = np.concatenate([np.full(len(rows), k) for k, rows in enumerate(drifts)] * 2)
    equal, eye = np.vstack(equal), np.eye(len(step) // 2)
    blank = np.zeros(len(step))
    equal = np.block([[equal, np.zeros((len(equal), len(step)))], [np.vstack(drifts), eye, -eye]])
    below = [(np.append(0.0 * choice, step == k), drift) for k in range(len(drifts))]
    for values, bid, ask in quotes:
        row = np.append(np.tile(values, len(rewards)), blank)
        below += [(row, ask), (-row, -bid)]
    fits = np.tile(
        True if allowed is None else allowed, len(rewards) if allowed is not None else len(choice)
    )
    found = linprog(
        np.append(-rewards.ravel(), blank),
        *zip(*below, strict=True),
        equal,
        np.concatenate([*rhs, np.zeros(len(eye))]),
        [(0, None if fit else 0) for fit in np.append(fits, blank == 0)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return -found.fun if found.success else None


def check(bound, marginals, payoff, values, allowed=True, gap=1e-8):
    """The hedge covers every path at its stated cost, and the model fits and earns as much."""
    sign = 1 if bound.side == "upper" else -1
    worth = bound.hedge(*all_paths(marginals)[1])
    assert (sign * (worth - values) >= -1e-14 * np.abs(worth).max()).all(where=allowed)
    assert float(bound) == bound.value == bound.hedge.cost
    assert 0 <= bound.gap <= gap
    payoff = copy.copy(payoff) if isinstance(payoff, sm.payoffs.Payoff) else sm.payoffs.Path(payoff)
    payoff.dates = payoff.dates or range(len(marginals))
    earned = bound.model.expect(payoff, resolution=10**5)
    assert (
        -1e-11 * abs(earned) - 1e-3 * gap <= sign * (bound.value - earned) <= bound.gap + 1e-3 * gap
    )
    for k, coupling in enumerate(bound.couplings):
        assert coupling.data.min() >= 0
        for marginal, masses in zip(
            marginals[k:], (coupling.sum(axis=1), coupling.sum(axis=0)), strict=False
        ):
            laws = marginal if isinstance(marginal, tuple) else [marginal]
            masses = masses.reshape([len(law.points) for law in laws])
            for axis, law in enumerate(laws):
                if isinstance(law, sm.Measure):
                    own = np.moveaxis(masses, axis, 0).reshape(len(law), -1).sum(axis=1)
                    assert own == pytest.approx(law.weights, abs=1e-12)


def model_drift(model):
    """The largest mean absolute drift of a step."""
    return max(
        model.marginal(k).weights
        @ np.abs(matrix @ model.grids[k + 1] - model.grids[k])
        .reshape(matrix.shape[0], -1)
        .sum(axis=1)
        for k, matrix in enumerate(model.transitions)
    )
