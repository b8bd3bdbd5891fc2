"""The search for a general convex function of the states at two dates.

The costs of the upper bound say in which steps, and at which states, the order may fail. Windows of
dates are chosen around the dearest steps. For each, the joint laws of the earlier state and of the
increment are split over one small lattice, whose nodes crowd where the cost is. Strassen's program
gives the function that best separates them there, as a maximum of affine functions. It is only a
candidate: its excess is then worked out on the chains themselves.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._contracts.builtin import Path
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.violation import best_function_and_plan
from sparsemc._order.paths.joint import JointLaw, is_affordable, joint_law
from sparsemc._order.paths.witnesses import PathFunction
from sparsemc._order.violation import StepCost
from sparsemc._order.witnesses import MaxAffine

# These constants are empirical. They affect how much is found, but cannot make a bound wrong.
# After changing one, run benchmarks/order_pairs.py.
_STATE_LEVELS = np.array([0.001, 0.02, 0.15, 0.35, 0.5, 0.65, 0.85, 0.98, 0.999])
_INCREMENT_NODES = np.array([-6, -4, -2.8, -2, -1.3, -0.6, 0, 0.6, 1.3, 2, 2.8, 4, 6])  # deviations
_LEAST_SPACING = 0.1  # of the states' nodes, in deviations of the increment
_COST_SHARES = (0.5, 0.9)  # a window is the shortest that holds one of these shares of the cost


def two_date_candidates(a: Chain, b: Chain, costs: Sequence[StepCost]) -> Iterator[Path]:
    """Convex, 1-Lipschitz payoffs that may be dearer under a: one for each window and asset."""
    for first, last in _windows(np.array([c.first.sum() + c.second.sum() for c in costs])):
        if not (is_affordable(a, first, last) and is_affordable(b, first, last)):
            continue
        law_a = joint_law(a, first, last)
        law_b = joint_law(b, first, last)
        focus = _focus(a, b, costs[first:last], first)
        shape = a.grids[0].shape[1:]
        axes = np.eye(a.grids[0][0].size)
        for axis in axes:
            pairs_a = _pairs(a, law_a, first, last, axis)
            pairs_b = _pairs(b, law_b, first, last, axis)
            function = _separate(pairs_a, pairs_b, Measure(focus.points @ axis, focus.weights))
            if function is None:
                continue
            embedding = np.asarray(np.kron(np.eye(2), axis), float)  # of the asset in both states
            slopes = function.slopes @ embedding
            on_states = MaxAffine(slopes, function.levels, function.centre @ embedding)
            dates = [first, last]
            yield Path(PathFunction(on_states.with_unit_slope(2), dates, shape), a.times[dates])


def _windows(step_costs: Floats) -> list[tuple[int, int]]:
    """The dearest step, the shortest runs of steps with much of the cost, and the later half."""
    steps = len(step_costs)
    if steps < 2 or not 0 < step_costs.sum() < np.inf:
        return []
    totals = np.append(0, step_costs.cumsum())
    dearest = int(step_costs.argmax())
    windows = [(dearest, dearest + 1)]
    for share in _COST_SHARES:
        ends = np.searchsorted(totals, totals + share * totals[-1])
        lengths = np.where(ends <= steps, ends - np.arange(steps + 1), steps + 1)
        first = int(lengths.argmin())
        windows.append((first, int(ends[first])))
    first, last = windows[-1]
    windows.append(((first + last) // 2, last))
    return list(dict.fromkeys(windows))


def _focus(a: Chain, b: Chain, costs: Sequence[StepCost], first: int) -> Measure:
    """A law of states: half is where the window's cost arises, and half is a's at its start."""
    points = [as_columns(a.grids[first])]
    weights = [masses_of(a)[first] * sum(c.first.sum() + c.second.sum() for c in costs)]
    for k, cost in enumerate(costs, start=first):
        points += [as_columns(a.grids[k]), as_columns(b.grids[k])]
        weights += cost
    masses = np.concatenate(weights)
    return Measure(np.vstack(points), masses / masses.sum())


def _pairs(chain: Chain, law: JointLaw, first: int, last: int, axis: Floats) -> Measure:
    """The law of one asset's earlier state and increment."""
    earlier = (as_columns(chain.grids[first]) @ axis)[law.earlier]
    later = (as_columns(chain.grids[last]) @ axis)[law.later]
    return Measure(np.column_stack([earlier, later - earlier]), law.masses / law.masses.sum())


def _separate(a: Measure, b: Measure, focus: Measure) -> MaxAffine | None:
    """The best function of the two states, for these laws of state and increment on a lattice."""
    deviation = float(np.sqrt(a.weights @ a.points[:, 1] ** 2))
    if not deviation > 0:
        return None
    quantiles = np.quantile(
        focus.points, _STATE_LEVELS, weights=focus.weights, method="inverted_cdf"
    )
    spacing = _LEAST_SPACING * deviation
    states = spacing * np.unique(np.round(quantiles / spacing))
    reach = _INCREMENT_NODES[-1] * deviation
    states = np.concatenate([[states[0] - reach], states, [states[-1] + reach]])
    increments = deviation * _INCREMENT_NODES

    net = (_split(a, states, increments) - _split(b, states, increments)).ravel()
    nodes = np.array([(state, state + move) for state, move in product(states, increments)])
    if not ((net > 0).any() and (net < 0).any()):
        return None
    sources = Measure(nodes[net > 0], net[net > 0] / net[net > 0].sum())
    targets = Measure(nodes[net < 0], net[net < 0] / net[net < 0].sum())
    solution = best_function_and_plan(sources, targets)
    return None if solution is None else solution[0]


def _split(law: Measure, states: Floats, increments: Floats) -> Floats:
    """The masses that bilinear splits put on a lattice. What is outside goes to its edge."""
    rows = np.interp(law.points[:, 0], states, np.arange(len(states)))
    columns = np.interp(law.points[:, 1], increments, np.arange(len(increments)))
    positions = np.column_stack([rows, columns])
    shape = len(states), len(increments)
    cells = np.minimum(positions.astype(np.int64), np.subtract(shape, 2))
    fractions = positions - cells
    masses = np.zeros(shape)
    for corner in product((0, 1), repeat=2):
        shares = np.where(corner, fractions, 1 - fractions).prod(axis=1)
        np.add.at(masses, tuple((cells + corner).T), law.weights * shares)
    return masses
