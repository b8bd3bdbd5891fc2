"""The step that applies a contract at a date, and the traits that contracts declare."""

import numpy as np
import pytest

import sparsemc as sm
from sparsemc._contracts.automaton import Automaton, paid_on_paths
from sparsemc._contracts.payoff import traits_of
from sparsemc._contracts.traits import Statistic, Traits

P = sm.payoffs
TIMES = np.arange(3.0)
WALK = sm.build_chain(sm.ARCH(lambda k, x: 1, 0, 40), noise=sm.Rademacher(), scheme="dual")


class Target(P.Payoff):
    """Pays each price, until the total before it has reached 5."""

    initial = (0.0,)

    def cash_flow(self, i, n, memory, s):
        return s

    def ends(self, i, n, memory, s):
        return memory[0] >= 5

    def update(self, i, n, memory, s):
        return (memory[0] + s,)

    def exercise(self, i, n, memory, s):
        return 10 * memory[0] if i == 1 else None

    def value(self, n, memory, s):
        return 100.0


def test_cash_flow_and_ends_see_the_memory_on_arrival():
    outcome = Automaton(Target(), TIMES, ()).step(1, (np.array([4.0, 5.0]),), np.array([2.0, 2.0]))
    assert outcome.ends.tolist() == [False, True]
    assert outcome.exercise[0] == 60
    assert outcome.worth(np.array([1.0, 1.0]), 0.5).tolist() == [31, 1]


def test_each_payment_on_a_path_has_its_own_discount():
    prices = [np.array([1.0, 6.0]), np.array([2.0, 1.0]), np.array([3.0, 1.0])]
    paid = paid_on_paths(Automaton(Target(), TIMES, ()), prices, np.array([1, 0.5, 0.25]))
    assert list(paid) == [2, 1]
    assert paid[2].tolist() == [1 + 1 + 103 / 4, 6.5]
    assert paid[1].tolist() == [1 + 1 + 15, 6.5]


def test_ended_paths_leave_no_memories():
    class UntilThirdRise(P.Payoff):
        initial = (0.0,)

        def cash_flow(self, i, n, memory, s):
            return 1.0

        def ends(self, i, n, memory, s):
            return memory[0] >= 2

        def update(self, i, n, memory, s):
            return (memory[0] + (s > 0),)

        def value(self, n, memory, s):
            return 0.0

    tables = WALK.value_functions(UntilThirdRise())
    assert max(len(memories) for memories in tables.memories) == 3


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"ends": lambda self, i, n, memory, s: s - 1}, "True or False"),
        ({"cash_flow": lambda self, i, n, memory, s: 1 / s}, "the cash flow is inf"),
        ({"cash_flow": lambda self, s: s}, "4 arguments"),
        ({"cash_flow": lambda self, i, n, memory, s: np.ones(7)}, "one number a point"),
    ],
)
def test_a_faulty_method_is_named(methods, message):
    faulty = type("Faulty", (P.Payoff,), {"value": lambda self, n, memory, s: 0, **methods})
    with pytest.raises(sm.InputError, match=message):
        WALK.expect(faulty())


def test_an_attribute_that_is_not_a_method_is_the_users_own():
    payoff = P.European(P.call(0))
    payoff.ends = [1, 2]
    assert WALK.expect(payoff) == WALK.expect(P.call(0))


def test_a_subclass_claims_nothing_of_its_parent():
    class Capped(P.Asian):
        def value(self, n, memory, s):
            return np.minimum(super().value(n, memory, s), 1)

    parent = traits_of(P.Asian(P.call(1), [1]))
    assert parent.convex
    assert parent.statistic is Statistic.SUM
    assert traits_of(Capped(P.call(1), [1])) == traits_of(Target()) == Traits()


@pytest.mark.parametrize(
    ("f", "of", "convex"),
    [(P.call, "max", True), (P.put, "min", True), (P.call, "min", False), (P.put, "max", False)],
)
def test_only_outward_lookbacks_are_convex(f, of, convex):
    assert traits_of(P.Lookback(f(1), of=of)).convex == convex


def test_a_strip_differs_only_in_its_strikes():
    def strip(f, lower):
        return traits_of(P.Barrier(f, lower=lower, dates=[1, 2])).strip

    assert strip(P.call(1), 0.5) == strip(P.call(2), 0.5)
    assert len({strip(P.call(1), 0.5), strip(P.put(1), 0.5), strip(P.call(1), 0.6)}) == 3
    assert strip(np.exp, 0.5) is None
