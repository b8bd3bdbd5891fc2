"""Bounds from quotes for contracts that pay on the way, or end early.

Each hedge is replayed against a formula for the contract's payments, written apart from it.
"""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from quoted_market import DISCOUNTS, FORWARDS, QUOTES, YEARS, awkward_paths, model_paths

import sparsemc as sm

P = sm.payoffs
COARSE = {"bottom": 0.25, "cells": 120}  # quicker than the defaults
may_be_loose = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")  # on those cells


class Autocall(P.Payoff):
    """Coupons of 2 from 90 up, which make good those missed. It is redeemed from 105 up."""

    initial = (0.0,)

    def cash_flow(self, i, n, memory, s):
        return 2 * (1 + memory[0]) * (s >= 90) + 100 * (s >= 105)

    def ends(self, i, n, memory, s):
        return s >= 105

    def update(self, i, n, memory, s):
        return (np.where(s >= 90, 0, memory[0] + 1),)

    def value(self, n, memory, s):
        return np.where(s > 80, 100, s)


def autocall_today(*path):
    total, missed, alive = 0, 0, True
    for discount, s in zip(DISCOUNTS, path, strict=False):
        total = total + alive * discount * (2 * (1 + missed) * (s >= 90) + 100 * (s >= 105))
        alive = alive & (s < 105)
        missed = (missed + 1) * (s < 90)
    return total + alive * discount * np.where(s > 80, 100, s)


class KnockOut(P.Payoff):
    def ends(self, i, n, memory, s):
        return s >= 120

    def value(self, n, memory, s):
        return np.maximum(s - 95, 0)


class Dividends(P.Payoff):
    def cash_flow(self, i, n, memory, s):
        return (i + 1) * s / 10 + 5

    def value(self, n, memory, s):
        return 0


class Target(P.Payoff):
    """Pays the gains over 100 until they sum to 15, and then ends with a bonus of 50."""

    initial = (0.0,)
    smooth = 0

    def cash_flow(self, i, n, memory, s):
        return np.clip(s - 100, 0, 15 - memory[0]) + 50 * self.ends(i, n, memory, s)

    def ends(self, i, n, memory, s):
        return memory[0] + np.maximum(s - 100, 0) >= 15

    def update(self, i, n, memory, s):
        return (np.minimum(memory[0] + np.maximum(s - 100, 0), 15),)

    def value(self, n, memory, s):
        return 50


def target_today(*path):
    total, gains, alive = 0, 0, True
    for discount, s in zip(DISCOUNTS, path, strict=False):
        gain = np.minimum((s - 100).clip(0), 15 - gains)
        reached = gains + (s - 100).clip(0) >= 15
        total = total + alive * discount * (gain + 50 * reached)
        alive = alive & ~reached
        gains = gains + gain
    return total + alive * discount * 50


class Puttable(P.Payoff):
    """Coupons of 1 until 115 is reached. The holder may sell at 100, but not at the first date."""

    def cash_flow(self, i, n, memory, s):
        return 1

    def ends(self, i, n, memory, s):
        return s >= 115

    def exercise(self, i, n, memory, s):
        return None if n > 2 and i == 0 else np.maximum(100 - s, 0)

    def value(self, n, memory, s):
        return 0


def dense_paths(hedge, levels):
    """Awkward paths, with a third of the prices moved onto a level or just beside it."""
    rng = np.random.default_rng(2)
    path = []
    for prices in awkward_paths(hedge, 100_000):
        offsets = rng.choice([0, -1e-9, 1e-9, -1e-4, 1e-4], len(prices))
        near = rng.choice(levels, len(prices)) + offsets
        path.append(np.where(rng.random(len(prices)) < 1 / 3, near, prices))
    return path


def replayed(payoff, paid_today, count, levels, **terms):
    """Both bounds, once their hedges have held and a model's price is seen to lie between them."""
    bounds = sm.quote_bounds(QUOTES, payoff, YEARS[:count], **terms)
    for sign, bound in (-1, bounds.lower), (1, bounds.upper):
        assert not bound.hedge.proved
        path = dense_paths(bound.hedge, levels)
        worth_today = DISCOUNTS[count - 1] * bound.hedge(*path)
        assert (sign * (worth_today - paid_today(*path))).min() >= -1e-7
    price = paid_today(*model_paths(count)).mean()
    assert bounds.lower.value - 0.05 < price < bounds.upper.value + 0.05
    return bounds


@pytest.mark.parametrize("count", [1, 2, 3])
def test_an_autocall(count):
    bounds = replayed(Autocall(), autocall_today, count, [80, 90, 105])
    assert max(bounds.lower.gap, bounds.upper.gap) < (0.01 if count < 3 else 1)  # of about 100


@pytest.mark.parametrize("count", [1, 2, 3])
def test_each_cash_flow_is_discounted_from_its_own_expiry(count):
    bounds = sm.quote_bounds(QUOTES, Dividends(), YEARS[:count])
    price = (DISCOUNTS * (np.arange(1, 4) * FORWARDS / 10 + 5))[:count].sum()
    room = 1e-3 if count < 3 else 0.25
    assert price - room < bounds.lower.value <= price <= bounds.upper.value < price + room


@pytest.mark.parametrize("count", [2, 3])
@may_be_loose
def test_a_barrier_written_with_ends(count):
    def paid_today(*path):
        return DISCOUNTS[count - 1] * (path[-1] - 95).clip(0) * (np.max(path, axis=0) < 120)

    bounds = replayed(KnockOut(), paid_today, count, [95, 120], **COARSE)
    built_in = sm.quote_bounds(QUOTES, P.Barrier(P.call(95), upper=120), YEARS[:count], **COARSE)
    room = 1e-3 if count < 3 else 0.15
    assert bounds.lower.value == pytest.approx(built_in.lower.value, abs=room)
    assert bounds.upper.value == pytest.approx(built_in.upper.value, abs=room)


@pytest.mark.parametrize("count", [2, 3])
def test_an_end_that_depends_on_the_memory(count):
    bounds = replayed(Target(), target_today, count, [100, 107.5, 115], **COARSE)
    # The bonus is paid once, even from a box in which some paths end and others go on.
    assert 45 < bounds.lower.value < bounds.upper.value < 65
    assert np.isfinite(bounds.upper.range_effect)


@pytest.mark.parametrize("count", [2, 3])
def test_cash_flows_and_an_end_with_a_right_to_stop(count):
    bound = sm.quote_bound(QUOTES, Puttable(), YEARS[:count])
    path = dense_paths(bound.hedge, [100, 115])
    coupons, alive = 0, True
    for k, s in enumerate(path):
        coupons = coupons + alive * DISCOUNTS[k]
        alive = alive & (s < 115)
        if k >= count - 2:
            owed = coupons + alive * DISCOUNTS[k] * (100 - s).clip(0)
            assert (DISCOUNTS[count - 1] * bound.hedge(*path, exercise=k) >= owed - 1e-7).all()
    assert bound.gap < 0.5


@may_be_loose
def test_the_forwards_follow_the_end_of_the_contract():
    hedge = sm.quote_bound(QUOTES, KnockOut(), YEARS, **COARSE).hedge
    trades = hedge.to_frame()
    ended = trades[(trades.state == "ended") & (trades.traded_at == "0.5")]
    rule = ended[(ended.from_price <= 101) & (ended.to_price > 101)]
    assert hedge.forwards(125, 101) == rule.quantity.item() != hedge.forwards(110, 101)
    assert pickle.dumps(hedge)  # a process pool can send it back


def test_a_contract_that_always_ends_at_once():
    class Once(Dividends):
        def ends(self, i, n, memory, s):
            return True

    bounds = sm.quote_bounds(QUOTES, Once(), YEARS, **COARSE)
    price = DISCOUNTS[0] * (FORWARDS[0] / 10 + 5)
    assert price - 0.15 < bounds.lower.value <= price <= bounds.upper.value < price + 0.15


def test_the_picture_adds_interest_to_early_payments():
    bound = sm.quote_bound(QUOTES, Dividends(), YEARS[:2])
    axes = sm.plot.hedge(bound, Dividends(), figure=Figure()).axes[1]
    paid, worth = (line.get_ydata() for line in axes.lines)
    assert worth == pytest.approx(paid, abs=1e-3)  # a linear payoff is replicated
